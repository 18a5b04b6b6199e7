package lsm_test

import (
	"bytes"
	"encoding/binary"
	"errors"
	"hash/crc32"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/varve/varve/internal/testkit/simfs"
	"github.com/varve/varve/kv"
	"github.com/varve/varve/lsm"
)

var manifestPath = filepath.Join(storeDir, "varve.MANIFEST")

type place struct {
	File   string
	Offset int64
}

func requireCorrupt(t testing.TB, err error) place {
	t.Helper()
	require.ErrorIs(t, err, lsm.ErrCorrupt)
	var damage *kv.CorruptError
	require.ErrorAs(t, err, &damage)
	require.NotEmpty(t, damage.File)
	return place{damage.File, damage.Offset}
}

// requireDamageIsSeen checks that Open or Verify finds the damage on fs, and that
// each read gives the right answer or ErrCorrupt. It changes nothing.
func requireDamageIsSeen(t testing.TB, fs *simfs.FS, want state) {
	t.Helper()
	opts := onSim(fs.Kill(), lsm.SyncNever)
	db, err := lsm.Open(storeDir, &opts)
	if err != nil {
		requireCorrupt(t, err)
		return
	}
	defer func() { require.NoError(t, db.Close()) }()
	opts.FS, opts.ReadOnly = fs.Kill(), true // or compaction might first drop the file as garbage
	still := open(t, storeDir, opts)
	requireCorrupt(t, errors.Join(still.Verify(t.Context()), still.Close()))
	for i := 0; i < len(want); i += 1 + len(want)/200 {
		if got, err := db.Get([]byte(want[i].key)); err != nil {
			requireCorrupt(t, err)
		} else if string(got) != want[i].value {
			t.Fatalf("%q has a wrong value", want[i].key)
		}
	}
	got, err := scan(db)
	if err != nil {
		requireCorrupt(t, err)
		require.Empty(t, want[:len(got)].diff(got))
		return
	}
	require.Empty(t, want.diff(got))
}

// requireRepairKeepsTheRest checks that fs differs from want, once repaired, only
// where the report says so.
func requireRepairKeepsTheRest(t testing.TB, fs *simfs.FS, want state) lsm.RepairReport {
	t.Helper()
	opts := onSim(fs, lsm.SyncNever)
	report, err := lsm.Repair(t.Context(), storeDir, &opts)
	require.NoError(t, err)
	require.Empty(t, fs.Misuse())
	require.Zero(t, fs.Handles())
	db := open(t, storeDir, opts)
	defer func() { require.NoError(t, db.Close()) }()
	require.NoError(t, db.Verify(t.Context()))
	got := contents(t, db)
	for _, p := range got {
		if i, ok := want.search(p.key); !ok || want[i] != p {
			require.True(t, slices.ContainsFunc(report.LostKeys, func(l lsm.LostKeys) bool {
				return l.OlderMayShow && len(state{p}.within(l.Range)) > 0
			}), "%.40q has an old value, and the report is %+v", p.key, report)
		}
	}
	for _, p := range want {
		if _, ok := got.search(p.key); !ok {
			require.True(t, slices.ContainsFunc(report.LostKeys, func(l lsm.LostKeys) bool {
				return len(state{p}.within(l.Range)) > 0
			}), "%.40q is gone, and the report is %+v", p.key, report)
		}
	}
	return report
}

// layeredStore returns a closed store whose newer tables overwrite and delete
// keys of the older. Stores with another salt have the same file names.
func layeredStore(t testing.TB, salt int, c lsm.Compression) (*simfs.FS, state) {
	fs, o := simfs.New(), newOracle(nil)
	opts := onSim(fs, lsm.SyncNever)
	opts.Compression = c
	db := opener(lsm.OpenNeverIdle).must(t, storeDir, opts) // An idle store would merge the layers.
	for round, step := range []int{1, 7, 11} {
		for i := 0; i < 120; i += step {
			v := value(salt*1000+round*200+i, 16)
			w := write{pair: pair{string(key(i)), string(v) + string(v) + string(v)}, delete: round > 0 && i%2 == 0}
			require.NoError(t, o.commit(db, lsm.SyncNever, w))
		}
		if round == 1 {
			require.NoError(t, o.commit(db, lsm.SyncNever, write{span: &lsm.Range{Start: key(50), End: key(60)}},
				putOf(string(key(55)), expiring(time.Now().AddDate(99, 0, 0), "x")), putOf(string(key(3)), string(value(salt, 1024)))))
		}
		flush(t, db)
	}
	require.NoError(t, o.load(db, []write{putOf(string(key(0)), "loaded"), putOf(string(key(52)), "loaded")}))
	require.NoError(t, db.Close())
	require.Len(t, filesEndingIn(fs, ".sst"), 4)
	return fs, o.state
}

func TestAFlippedBitAnywhereInAClosedStoreIsCaughtAndRepaired(t *testing.T) {
	t.Parallel()
	for c := range lsm.CompressionNone + 1 {
		fs, want := layeredStore(t, 0, c)
		for path, data := range fs.Files() {
			// Every byte of the structures at a file's ends, and a sample of the blocks.
			for offset := range data {
				if testing.Short() && offset%131 != 0 || *longFlag == 0 && offset%23 != 0 && (c != lsm.CompressionS2 || offset > 60 && offset < len(data)-260) {
					continue
				}
				image := fs.Kill()
				flipBit(image, path, offset)
				requireDamageIsSeen(t, image, want)
				report := requireRepairKeepsTheRest(t, image, want)
				require.Contains(t, report.SetAside, path+".damaged")
			}
		}
	}
}

func TestATruncatedDeletedOrSwappedFileIsCaughtAndRepaired(t *testing.T) {
	fs, want := layeredStore(t, 0, lsm.CompressionS2)
	sibling, _ := layeredStore(t, 1, lsm.CompressionS2)
	files := fs.Files()
	check := func(changes map[string][]byte) lsm.RepairReport {
		image := fs.Kill()
		for path, data := range changes {
			image.SetFile(path, data)
		}
		requireDamageIsSeen(t, image, want)
		return requireRepairKeepsTheRest(t, image, want)
	}
	for path, data := range files {
		for _, size := range []int{0, 1, 39, len(data) / 2, len(data) - 40, len(data) - 1} {
			check(map[string][]byte{path: data[:size]})
		}
		check(map[string][]byte{path: nil})
		check(map[string][]byte{path: make([]byte, len(data))})
		for _, other := range filesEndingIn(sibling, filepath.Ext(path)) {
			check(map[string][]byte{path: sibling.Files()[other]})
		}
		for other := range files {
			if other != path && filepath.Ext(other) == filepath.Ext(path) {
				require.Empty(t, check(map[string][]byte{path: files[other], other: data}).LostKeys)
			}
		}
	}
}

func TestABlockInTheWrongPlaceIsCaught(t *testing.T) {
	fs := simfs.New()
	db := open(t, storeDir, onSim(fs, lsm.SyncNever))
	for i := range 10 {
		require.NoError(t, db.Put(key(i), value(i, 1020))) // a block each, all of one size
	}
	require.NoError(t, db.Close())
	path := largest(fs, ".sst")
	data := bytes.Clone(fs.Files()[path])
	size := 9 + int(binary.LittleEndian.Uint32(data[44:]))
	copy(data[40+size:], data[40:40+size])
	fs.SetFile(path, data)
	_, err := open(t, storeDir, onSim(fs, lsm.SyncNever)).Get(key(1))
	require.EqualValues(t, 40+size, requireCorrupt(t, err).Offset)
}

// crashedStore returns a store that was killed with n synced commits in its log.
func crashedStore(t testing.TB, n int) *simfs.FS {
	fs := simfs.New()
	db := open(t, storeDir, onSim(fs, lsm.SyncAlways))
	for i := range n {
		require.NoError(t, db.Put(key(i), value(i, 20)))
	}
	return fs.Kill()
}

func logEnd(data []byte) int { return len(bytes.TrimRight(data, "\x00")) }

func TestAFlippedBitInASyncedLogFailsOpenAndRepairKeepsThePrefix(t *testing.T) {
	const commits = 12
	fs := crashedStore(t, commits)
	path := largest(fs, ".wal")
	lastValue := bytes.Index(fs.Files()[path], value(commits-2, 20)) + 20
	for offset := range logEnd(fs.Files()[path]) {
		image := fs.Kill()
		flipBit(image, path, offset)
		var book logbook
		opts := onSim(image, lsm.SyncAlways)
		opts.Logger = book.logger()
		if offset >= lastValue { // nothing shows that the last commit was synced
			requireContents(t, filled(0, commits-1, 20), open(t, storeDir, opts))
			require.Contains(t, book.String(), "level=WARN")
			continue
		}
		before := image.Files()
		_, err := lsm.Open(storeDir, &opts)
		place := requireCorrupt(t, err)
		require.Equal(t, path, place.File)
		require.LessOrEqual(t, place.Offset, int64(offset))
		require.Equal(t, before, image.Files())

		report, err := lsm.Repair(t.Context(), storeDir, &opts)
		require.NoError(t, err)
		kept := 0
		for bytes.Index(fs.Files()[path], value(kept, 20))+20 <= offset {
			kept++
		}
		requireContents(t, filled(0, kept, 20), open(t, storeDir, opts))
		require.Equal(t, before[path], image.Files()[path+".damaged"])
		require.Equal(t, path, report.LostCommits.File)
		require.Equal(t, kept == 0, report.LostCommits.After.IsZero())
		if offset >= 40 {
			require.EqualValues(t, commits-kept, report.LostCommits.Writes)
		}
	}
}

// closeUnflushed closes a store on a disk that takes no table.
func closeUnflushed(t *testing.T, sim *simfs.FS, openAndUse func() *lsm.DB) {
	sim.SetHooks(simfs.Hooks{Fail: func(op simfs.Op) error {
		if op.Kind == "create" && strings.HasSuffix(op.Path, ".sst") {
			return syscall.ENOSPC
		}
		return nil
	}})
	require.NoError(t, openAndUse().Close())
	sim.SetHooks(simfs.Hooks{})
}

func TestAPowerCutAfterACloseThatCouldNotFlushLosesNothing(t *testing.T) {
	sim := simfs.New()
	closeUnflushed(t, sim, func() *lsm.DB {
		db := open(t, storeDir, onSim(sim, lsm.SyncNever))
		fill(t, db, 0, 5, 20)
		require.NoError(t, db.Sync())
		return db
	})
	for seed := range uint64(20) {
		requireContents(t, filled(0, 5, 20), openTiny(t, sim.PowerCut(rand.New(rand.NewPCG(seed, 0))), lsm.SyncNever))
	}
}

func TestARecoveredLogHasNoTornTailOnceTheStoreHasClosed(t *testing.T) {
	sim := simfs.New()
	fill(t, open(t, storeDir, onSim(sim, lsm.SyncNever)), 0, 5, 20)
	sim = sim.Kill()
	opts := onSim(sim, lsm.SyncNever)
	closeUnflushed(t, sim, func() *lsm.DB { return open(t, storeDir, opts) })
	path := largest(sim, ".wal")
	flipBit(sim, path, bytes.Index(sim.Files()[path], value(4, 20)))
	_, err := lsm.Open(storeDir, &opts)
	require.ErrorIs(t, err, lsm.ErrCorrupt)
}

func TestSyncLeavesProofSoThatDamageIsNotTakenForATornTail(t *testing.T) {
	fs := simfs.New()
	db := open(t, storeDir, onSim(fs, lsm.SyncNever))
	fill(t, db, 0, 10, 20)
	require.NoError(t, db.Sync())
	image := fs.Kill()
	path := largest(image, ".wal")
	flipBit(image, path, bytes.Index(image.Files()[path], value(5, 20)))
	requireDamageIsSeen(t, image, nil)
}

func TestALogThatEndsInHalfAFrameZerosOrOldDataOpens(t *testing.T) {
	fs, other := crashedStore(t, 10), crashedStore(t, 40)
	path := largest(fs, ".wal")
	data := fs.Files()[path]
	end := logEnd(data)
	for name, tail := range map[string][]byte{
		"nothing":            nil,
		"half a frame":       data[40:60],
		"zeros":              make([]byte, 1<<20),
		"its own old frames": data[40:end],
		"another log's":      other.Files()[largest(other, ".wal")][end:],
		"noise":              value(0, 1<<16),
	} {
		t.Run(name, func(t *testing.T) {
			image := fs.Kill()
			image.SetFile(path, slices.Concat(data[:end], tail))
			requireContents(t, filled(0, 10, 20), openTiny(t, image, lsm.SyncAlways))
		})
	}
}

func TestALostManifestIsNeverAFreshStore(t *testing.T) {
	fs, want := layeredStore(t, 0, lsm.CompressionS2)
	for _, data := range [][]byte{nil, {}, fs.Files()[manifestPath][:50]} {
		image := fs.Kill()
		image.SetFile(manifestPath, data)
		before := image.Files()
		opts := onSim(image, lsm.SyncAlways)
		_, err := lsm.Open(storeDir, &opts)
		require.Equal(t, manifestPath, requireCorrupt(t, err).File)
		require.ErrorContains(t, err, "Repair")
		require.Equal(t, before, image.Files())

		report := requireRepairKeepsTheRest(t, image, want)
		require.True(t, report.ManifestRebuilt)
		require.Empty(t, report.LostKeys)
	}
}

func TestAnOldCopyOfTheManifestIsCaught(t *testing.T) {
	fs := simfs.New()
	db := openTiny(t, fs, lsm.SyncAlways)
	var copies [][]byte
	for i := range 200 {
		require.NoError(t, db.Put(key(i), value(i, 100)))
		if m := fs.Files()[manifestPath]; len(copies) == 0 || !bytes.Equal(m, copies[len(copies)-1]) {
			copies = append(copies, m)
		}
	}
	require.NoError(t, db.Close())
	for _, old := range copies {
		image := fs.Kill()
		image.SetFile(manifestPath, old)
		requireDamageIsSeen(t, image, filled(0, 200, 100))
		require.Empty(t, requireRepairKeepsTheRest(t, image, filled(0, 200, 100)).LostKeys)
	}
}

func TestAMissingTableIsNamed(t *testing.T) {
	fs, _ := layeredStore(t, 0, lsm.CompressionS2)
	path := largest(fs, ".sst")
	fs.SetFile(path, nil)
	opts := onSim(fs, lsm.SyncAlways)
	_, err := lsm.Open(storeDir, &opts)
	require.Equal(t, path, requireCorrupt(t, err).File)
	require.ErrorContains(t, err, "missing")
}

func TestADamagedBlockEndsAScanAndIsNotDroppedByCompaction(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		fs := simfs.New()
		db := open(t, storeDir, onSim(fs, lsm.SyncNever))
		fill(t, db, 0, 1000, 100)
		require.NoError(t, db.Close())
		path := largest(fs, ".sst")
		flipBit(fs, path, bytes.Index(fs.Files()[path], value(500, 100)))

		var book logbook
		opts := onSim(fs, lsm.SyncNever)
		opts.Logger = book.logger()
		db = open(t, storeDir, opts)
		got, err := scan(db)
		require.Equal(t, path, requireCorrupt(t, err).File)
		require.InDelta(t, 490, len(got), 10)
		requireValue(t, db, string(key(600)), string(value(600, 100)))

		fill(t, db, 0, 400, 100)
		fill(t, db, 600, 1000, 100)
		requireCorrupt(t, db.Compact(t.Context(), lsm.Range{}))
		pass(time.Minute)
		_, err = db.Get(key(500))
		requireCorrupt(t, err)
		requireCorrupt(t, db.Stats().Degraded)
		require.Contains(t, book.String(), "compaction failed")

		fs.SetHooks(simfs.Hooks{After: func(op simfs.Op) { t.Errorf("a busy loop: %v", op) }})
		pass(time.Hour)
		fs.SetHooks(simfs.Hooks{})
	})
}

func TestATableCutShortWhileMappedGivesAnError(t *testing.T) {
	dir := t.TempDir()
	db := open(t, dir, lsm.Options{Sync: lsm.SyncNever})
	fill(t, db, 0, 5000, 100)
	compact(t, db)
	requireValue(t, db, string(key(0)), string(value(0, 100)))
	paths, err := filepath.Glob(filepath.Join(dir, "*.sst"))
	require.NoError(t, err)
	require.NoError(t, os.Truncate(paths[0], 5000))
	_, err = db.Get(key(4000))
	require.Equal(t, paths[0], requireCorrupt(t, err).File)
	_, err = scan(db)
	requireCorrupt(t, err)
}

func TestVerifyReportsEachDamagedPlace(t *testing.T) {
	fs := simfs.New()
	db := open(t, storeDir, onSim(fs, lsm.SyncNever))
	fill(t, db, 0, 1000, 100)
	compact(t, db)
	require.NoError(t, db.Put([]byte("in the log"), value(-1, 100)))
	contents(t, db) // what is cached must not hide the damage
	require.NoError(t, db.Verify(t.Context()))
	table, log := largest(fs, ".sst"), largest(fs, ".wal")
	for _, i := range []int{100, 500, 900} {
		flipBit(fs, table, bytes.Index(fs.Files()[table], value(i, 100)))
	}
	flipBit(fs, log, 100)
	flipBit(fs, manifestPath, 50)

	var joined interface{ Unwrap() []error }
	require.ErrorAs(t, db.Verify(t.Context()), &joined)
	found := map[string]int{}
	for _, err := range joined.Unwrap() {
		found[requireCorrupt(t, err).File]++
	}
	require.Equal(t, map[string]int{table: 3, log: 1, manifestPath: 1}, found)
}

func TestANewerFormatIsRefusedAndLeftUntouched(t *testing.T) {
	fs, _ := layeredStore(t, 0, lsm.CompressionS2)
	for path, data := range fs.Files() {
		data = bytes.Clone(data)
		for _, at := range []int{0, len(data) - 40} {
			if stamp := data[at:][:40]; bytes.HasPrefix(stamp, []byte("varve")) {
				stamp[8]++
				binary.LittleEndian.PutUint32(stamp[36:], crc32.Checksum(stamp[:36], crc32.MakeTable(crc32.Castagnoli)))
			}
		}
		image := fs.Kill()
		image.SetFile(path, data)
		before := image.Files()
		opts := onSim(image, lsm.SyncAlways)
		_, err := lsm.Repair(t.Context(), storeDir, &opts)
		require.ErrorIs(t, err, lsm.ErrNewerFormat)
		require.Equal(t, before, image.Files())

		db, err := lsm.Open(storeDir, &opts)
		if err == nil { // other files are opened when they are first read
			_, err = scan(db)
			if strings.HasSuffix(path, ".load") {
				err = db.Verify(t.Context())
			}
			require.NoError(t, db.Close())
		}
		require.ErrorIs(t, err, lsm.ErrNewerFormat)
		require.NotErrorIs(t, err, lsm.ErrCorrupt)
	}
}

func TestAUsersOwnFilesAreNeverTouched(t *testing.T) {
	fs := simfs.New()
	require.NoError(t, fs.MkdirAll(storeDir))
	own := map[string][]byte{}
	for _, name := range []string{
		"notes.txt", "000001.log", "000002.sst", "MANIFEST", "LOCK", "CURRENT", "varve-1.sst", "varve-000003.sst.bak", "varve-old.log",
		"varve-20261221.log", "varve-20261221.wal", "varve-000001.wal", "varve-202612.sst", "varve-000002.val", "varve-000004.load",
	} {
		own[filepath.Join(storeDir, name)] = bytes.Repeat([]byte(name), 9)
		fs.SetFile(filepath.Join(storeDir, name), own[filepath.Join(storeDir, name)])
	}
	db := openTiny(t, fs, lsm.SyncNever)
	fill(t, db, 0, 500, 100)
	compact(t, db)
	fs = fs.Kill()
	require.NoError(t, openTiny(t, fs, lsm.SyncNever).Close())
	fs.SetFile(manifestPath, nil)
	requireRepairKeepsTheRest(t, fs, filled(0, 500, 100))
	after := fs.Files()
	maps.DeleteFunc(after, func(path string, _ []byte) bool { return own[path] == nil })
	require.Equal(t, own, after)
}

func TestVerifyPassesALogThatComesIntoUseWhileItIsRead(t *testing.T) {
	skipUnlessRoomy(t)
	synctest.Test(t, func(t *testing.T) {
		sim := simfs.New()
		opts := onSim(sim, lsm.SyncAlways)
		opts.MemoryBudget = 16 << 20
		db, n := open(t, storeDir, opts), 0
		put := func(count int) {
			fill(t, db, n, n+count, 4000)
			n += count
		}
		put(700) // over half a memtable, so there is a spare log
		synctest.Wait()
		spare := filesEndingIn(sim, ".wal")[1]
		sim.SetHooks(simfs.Hooks{Stall: func(op simfs.Op) {
			if op.Path == spare && op.Kind == "open" {
				put(300)
			} else if op.Path == spare && op.Kind == "read" && n < 1300 {
				put(100) // beyond the zeros that the last read saw
			}
		}})
		require.NoError(t, db.Verify(t.Context()))
	})
}
