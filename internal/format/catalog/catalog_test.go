package catalog

import (
	"io"
	"io/fs"
	"math/rand/v2"
	"slices"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/varve/varve/internal/testkit/seeds"
	"github.com/varve/varve/internal/testkit/simfs"
	"github.com/varve/varve/internal/wire"
	"github.com/varve/varve/kv"
	"github.com/varve/varve/manifest"
	"github.com/varve/varve/vfs"
)

func dirOn(disk *simfs.FS) Dir { return Dir{FS: disk, Path: "store"} }

func create(t *testing.T) (*simfs.FS, *Catalog) {
	disk := simfs.New()
	require.NoError(t, disk.MkdirAll("store"))
	c, err := Load(dirOn(disk), Create)
	require.NoError(t, err)
	return disk, c
}

func filling(size int) func(vfs.File) error {
	return func(f vfs.File) error {
		_, err := f.WriteAt(make([]byte, size), 0)
		return err
	}
}

// writeTable makes a table, a value file and an ingest record, and returns the names that it tried.
func writeTable(c *Catalog) (t *manifest.Table, names []string, err error) {
	t = &manifest.Table{
		File: c.NewFile(), Values: []manifest.ValueFile{{File: c.NewFile()}}, Receipt: c.NewFile(),
		Properties: kv.Properties{MinSeq: 1, MaxSeq: 1, Entries: 1, Keys: 1},
	}
	names = []string{Table.Name(t.Number), Values.Name(t.Values[0].Number), IngestRecord.Name(t.Receipt.Number)}
	for i := 0; i < len(names) && err == nil; i++ {
		err = c.WriteFile(names[i], filling(1))
	}
	return t, names, err
}

// faults fails calls at random, and often several in a row.
func faults(rng *rand.Rand, oneIn int) func(simfs.Op) error {
	failing := false
	return func(simfs.Op) error {
		if failing = rng.IntN(oneIn) == 0 || failing && rng.IntN(3) == 0; failing {
			return []error{syscall.EIO, syscall.ENOSPC, io.ErrShortWrite}[rng.IntN(3)]
		}
		return nil
	}
}

func TestNoFaultOrCrashLeavesAManifestWithoutItsFiles(t *testing.T) {
	seeds.Each(t, 20, func(t *testing.T, rng *rand.Rand) {
		disk, c := create(t)
		// What a crash may bring back: the last edit that succeeded, or any tried since.
		possible := [][]string{nil}
		disk.SetHooks(simfs.Hooks{Fail: faults(rng, 25), After: func(op simfs.Op) {
			if !slices.Contains([]string{"remove", "rename", "syncdir"}, op.Kind) {
				return
			}
			for _, image := range []*simfs.FS{disk.Kill(), disk.PowerCut(rng)} {
				found, err := Load(dirOn(image), ReadOnly)
				require.NoError(t, err, "after %v", op)
				require.Contains(t, possible, Names(found.Version()), "after %v", op)
			}
		}})
		for range 30 {
			old := c.Version()
			table, names, err := writeTable(c)
			edit := manifest.Edit{Tables: []*manifest.Table{table}}
			for _, other := range old.Level0 {
				if rng.IntN(2) == 0 {
					edit.Remove = append(edit.Remove, other.Number)
				}
			}
			next, _ := old.Apply(edit)
			if possible = append(possible, Names(next)); err == nil {
				err = c.Apply(edit, func(v *manifest.Version) { possible = [][]string{Names(v)} })
			}
			if err == nil {
				names = slices.DeleteFunc(Names(old), func(name string) bool { return slices.Contains(Names(next), name) })
			} else {
				require.Same(t, old, c.Version())
			}
			c.Discard(names...)
		}
		disk.SetHooks(simfs.Hooks{})
		c.Discard()
		require.NoError(t, c.Verify())
		found, err := Load(dirOn(disk), ReadOnly)
		require.NoError(t, err)
		require.Empty(t, found.Orphans, "what could not be removed is tried again")
		require.Empty(t, disk.Misuse())
		require.Zero(t, disk.Handles())
	})
}

func TestStoreThatIsBeingBuiltOpensWholeOrNotAtAll(t *testing.T) {
	seeds.Each(t, 60, func(t *testing.T, rng *rand.Rand) {
		disk := simfs.New()
		load := func(image *simfs.FS) error {
			c, err := Load(dirOn(image), ReadOnly)
			if err == nil {
				require.Len(t, Names(c.Version()), 3)
			}
			return err
		}
		disk.SetHooks(simfs.Hooks{Fail: faults(rng, 40), After: func(simfs.Op) { _ = load(disk.PowerCut(rng)) }})
		err := Build(dirOn(disk), Dir{}, 1, func(c *Catalog) (*manifest.Version, error) {
			table, _, err := writeTable(c)
			return &manifest.Version{Level0: []*manifest.Table{table}}, err
		})
		if disk.SetHooks(simfs.Hooks{}); err == nil {
			require.NoError(t, load(disk.PowerCut(rng)))
			require.ErrorIs(t, Build(dirOn(disk), Dir{}, 1, nil), fs.ErrExist)
		}
	})
}

func TestOnlyOurOwnSpellingOfANameIsOurs(t *testing.T) {
	for kind, name := range map[Kind]string{
		Log: "varve-000012.wal", Table: "varve-000012.sst", Values: "varve-000012.val", IngestRecord: "varve-000012.load",
	} {
		require.Equal(t, name, kind.Name(12))
		got, number, ok := Parse(name)
		require.True(t, ok && got == kind && number == 12, name)
	}
	for _, name := range []string{"000012.sst", "varve-12.sst", "varve-0000012.sst", "varve-000012.txt", "varve-000012.sst.damaged", ManifestName} {
		_, _, ok := Parse(name)
		require.False(t, ok, name)
	}
}

func TestLoadFindsOrphansAndNeverGivesTheirNumbersAgain(t *testing.T) {
	disk, c := create(t)
	for _, name := range []string{Table.Name(40), "notes.txt", "000050.sst"} {
		require.NoError(t, c.WriteFile(name, filling(1)))
	}
	c, err := Load(dirOn(disk), ReadWrite)
	require.NoError(t, err)
	require.Equal(t, []string{Table.Name(40)}, c.Orphans)
	require.Equal(t, uint64(41), c.NewFile().Number)
}

func TestMissingFileOrStaleManifestIsDamageAndNotANewStore(t *testing.T) {
	disk, c := create(t)
	empty := disk.Files()[c.Join(ManifestName)]
	table, names, err := writeTable(c)
	require.NoError(t, err)
	log := c.NewFile()
	require.NoError(t, c.WriteFile(Log.Name(log.Number), filling(wire.HeaderBytes+1)))
	require.NoError(t, c.Apply(manifest.Edit{Tables: []*manifest.Table{table}, Logs: []manifest.File{log}}, func(*manifest.Version) {}))
	for _, name := range append(names, Log.Name(log.Number), ManifestName) {
		image := disk.Kill()
		image.SetFile(c.Join(name), nil)
		_, err := Load(dirOn(image), Create)
		require.Equal(t, c.Missing(name), err)
	}
	disk.SetFile(c.Join(ManifestName), empty)
	_, err = Load(dirOn(disk), Create)
	require.ErrorIs(t, err, kv.ErrCorrupt)
	require.ErrorIs(t, c.Verify(), kv.ErrCorrupt)

	_, err = Load(Dir{FS: simfs.New(), Path: "."}, ReadWrite)
	require.ErrorIs(t, err, fs.ErrNotExist)
}

func TestIngestRecordIsOneHeaderWithTheLoadsSequenceNumber(t *testing.T) {
	disk, c := create(t)
	written, err := c.WriteIngestRecord(manifest.File{Number: 3, ID: 33}, 500)
	require.NoError(t, err)
	documented := wire.Format{Magic: "varveRCT", Version: 1}.AppendHeader(nil, wire.Header{ID: 33, Fields: [2]uint64{500, 0}})
	require.Equal(t, documented, disk.Files()[c.Join("varve-000003.load")])

	read, seq, err := c.ReadIngestRecord(manifest.File{Number: 3})
	require.NoError(t, err)
	require.Equal(t, written, read)
	require.Equal(t, uint64(500), seq)
	_, _, err = c.ReadIngestRecord(manifest.File{Number: 3, ID: 34})
	require.ErrorIs(t, err, kv.ErrCorrupt)
}

func TestCheckpointsOfCheckpointsNeverRunOutOfNumbers(t *testing.T) {
	next := uint64(1)
	for range 20_000 {
		branch := BranchNumber(next)
		require.Greater(t, branch, next+1<<23)
		next = branch
	}
	_, _, ok := Parse(Table.Name(next + 1<<30))
	require.True(t, ok)
}
