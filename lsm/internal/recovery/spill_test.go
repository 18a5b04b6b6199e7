package recovery

import (
	"errors"
	"fmt"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/varve/varve/internal/format/catalog"
	"github.com/varve/varve/kv"
	"github.com/varve/varve/lsm/internal/runwriter"
	"github.com/varve/varve/lsm/internal/tablecache"
	"github.com/varve/varve/manifest"
	"github.com/varve/varve/memtable"
	"github.com/varve/varve/vfs"
)

var errCreate = errors.New("cannot create a file")

// A failingFS fails every Create while fail is set.
type failingFS struct {
	vfs.FS
	fail bool
}

func (f *failingFS) Create(name string) (vfs.File, error) {
	if f.fail {
		return nil, errCreate
	}
	return f.FS.Create(name)
}

// A testSpiller is a Spiller over an empty store.
type testSpiller struct {
	Spiller
	t       *testing.T
	scratch *Scratch
	fs      *failingFS
	seq     uint64
}

func newTestSpiller(t *testing.T) *testSpiller {
	scratch := newScratch(t)
	fsys := &failingFS{FS: scratch}
	base := &manifest.Version{NextNumber: 1}
	c := catalog.New(catalog.Dir{FS: fsys, Path: "."}, base)
	tables, err := tablecache.NewSet(c, tablecache.Limits{CacheBytes: 1 << 20, RootBytes: 1 << 20, OpenFiles: 64})
	require.NoError(t, err)
	t.Cleanup(tables.Close)
	out := runwriter.Output{Catalog: c, TableBytes: 1 << 20, TableKeys: 1 << 20, ValueFileBytes: 1 << 20, Values: tables.ValueFile}
	return &testSpiller{Spiller: Spiller{Tables: tables, Output: out, Base: base}, t: t, scratch: scratch, fs: fsys}
}

// spill adds a memtable with one write.
func (s *testSpiller) spill(kind kv.Kind, key, value string) error {
	mem, err := memtable.New(memtable.Options{Bytes: testMemtableBytes})
	require.NoError(s.t, err)
	defer mem.Free()
	s.seq++
	mem.Add(&kv.Entry{Key: []byte(key), Value: []byte(value), Seq: s.seq, Kind: kind})
	return s.Add(mem)
}

// entriesOf lists every entry of the tables, table by table.
func (s *testSpiller) entriesOf(tables []*manifest.Table) (entries []string) {
	for _, table := range tables {
		held := s.Tables.Acquire(manifest.Run{table})
		c := tablecache.Cursors(held)[0]
		for e := c.SeekGE(nil); e != nil; e = c.Next() {
			if e.Kind == kv.Delete {
				entries = append(entries, fmt.Sprintf("%s deleted", e.Key))
			} else {
				entries = append(entries, fmt.Sprintf("%s=%s", e.Key, e.Value))
			}
		}
		require.NoError(s.t, c.Err())
		s.Tables.Release(held)
	}
	return entries
}

func TestASpillerEndsWithOneRunOfTheNewestVersions(t *testing.T) {
	s := newTestSpiller(t)
	for i := range 40 {
		require.NoError(t, s.spill(kv.Put, fmt.Sprint("k", i%4), fmt.Sprint(i)))
	}
	require.NoError(t, s.spill(kv.Delete, "k0", ""))
	require.NoError(t, s.spill(kv.DeleteRange, "k2", "k3"))
	level0 := s.Finish()
	require.Equal(t, []string{"k1=37", "k3=39"}, s.entriesOf(level0))
	require.Len(t, s.scratch.files, len(level0), "the inputs of the merges are removed")
}

func TestASpillerKeepsATombstoneThatHidesAKeyOfTheStore(t *testing.T) {
	s := newTestSpiller(t)
	stored := &manifest.Table{Properties: kv.Properties{Smallest: []byte("a"), Largest: []byte("c"), Entries: 2}}
	s.Base.Deeper[manifest.Levels-1] = manifest.Run{stored}
	require.NoError(t, s.spill(kv.Delete, "b", ""))
	require.NoError(t, s.spill(kv.Delete, "z", ""))
	require.Equal(t, []string{"b deleted"}, s.entriesOf(s.Finish()))
}

func TestASpillerMergesByTiers(t *testing.T) {
	s := newTestSpiller(t)
	for n := 1; n <= fanIn*fanIn; n++ {
		require.NoError(t, s.spill(kv.Put, fmt.Sprint(n), "v"))
		// The runs count the memtables as the digits of a number in base fanIn do.
		require.Len(t, s.runs, n%fanIn+n/fanIn%fanIn+n/(fanIn*fanIn), "after %d memtables", n)
	}
	require.Len(t, s.entriesOf(s.Finish()), fanIn*fanIn)
}

func TestASpillerThatCannotWriteKeepsWhatItHad(t *testing.T) {
	s := newTestSpiller(t)
	require.NoError(t, s.spill(kv.Put, "k", "older"))
	require.NoError(t, s.spill(kv.Put, "k", "newer"))
	s.fs.fail = true
	require.ErrorIs(t, s.spill(kv.Put, "k", "lost"), errCreate)
	require.Equal(t, []string{"k=older", "k=newer"}, s.entriesOf(s.Finish()), "the runs stay apart, oldest first")
}
