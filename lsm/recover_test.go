package lsm_test

import (
	"bytes"
	"math/rand/v2"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"syscall"
	"testing"
	"testing/synctest"

	"github.com/stretchr/testify/require"

	"github.com/varve/varve/internal/testkit/seeds"
	"github.com/varve/varve/internal/testkit/simfs"
	"github.com/varve/varve/lsm"
)

// crashedWithTwoLogs returns a store that was killed while it could not flush, with
// synced commits in each of two logs.
func crashedWithTwoLogs(t *testing.T) *simfs.FS {
	sim := simfs.New()
	db := open(t, storeDir, onSim(sim, lsm.SyncNever))
	sim.SetHooks(simfs.Hooks{Fail: func(op simfs.Op) error {
		if op.Kind == "create" && strings.HasSuffix(op.Path, ".sst") {
			return syscall.EIO
		}
		return nil
	}})
	for i := range 750 {
		require.NoError(t, db.Put(key(i), value(i, 900)))
		synctest.Wait()
	}
	require.NoError(t, db.Sync())
	require.Len(t, filesEndingIn(sim, ".wal"), 2)
	return sim.Kill()
}

func TestAnOpenThatRefusesChangesNothing(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		sim := crashedWithTwoLogs(t)
		logs := filesEndingIn(sim, ".wal")
		sim.SetFile(filepath.Join(storeDir, "varve-000099.sst"), []byte{}) // a leftover, which a good Open removes
		for name, harm := range map[string]func(*simfs.FS){
			"damage in the second log":   func(sim *simfs.FS) { flipBit(sim, logs[1], bytes.Index(sim.Files()[logs[1]], value(740, 900))) },
			"damage late in the first":   func(sim *simfs.FS) { flipBit(sim, logs[0], bytes.Index(sim.Files()[logs[0]], value(300, 900))) },
			"the first log is cut short": func(sim *simfs.FS) { sim.SetFile(logs[0], sim.Files()[logs[0]][:100_000]) },
			"the second log is missing":  func(sim *simfs.FS) { sim.SetFile(logs[1], nil) },
			"damage in the manifest":     func(sim *simfs.FS) { flipBit(sim, manifestPath, 45) },
		} {
			for _, openStore := range []opener{lsm.Open, lsm.OpenTiny} {
				image := sim.Kill()
				harm(image)
				image.SetHooks(simfs.Hooks{After: func(op simfs.Op) {
					if op.Changes() && op.Kind != "mkdir" {
						t.Errorf("%s: %v", name, op)
					}
				}})
				opts := onSim(image, lsm.SyncAlways)
				_, err := openStore(storeDir, &opts)
				requireCorrupt(t, err)
				require.Zero(t, image.Handles(), name)
			}
		}
	})
}

func TestARefusalLeavesNoLockFileInABackup(t *testing.T) {
	backup := t.TempDir()
	db := inMemory(t)
	fill(t, db, 0, 10, 10)
	require.NoError(t, db.Checkpoint(t.Context(), backup))
	before := readDir(t, backup)
	_, err := lsm.Repair(t.Context(), backup, nil)
	require.NoError(t, err)
	require.Equal(t, before, readDir(t, backup), "a store that is whole is not changed")

	require.NoError(t, os.Truncate(filepath.Join(backup, "varve.MANIFEST"), 50))
	before = readDir(t, backup)
	for _, opts := range []*lsm.Options{nil, {MustExist: true}, {ReadOnly: true}} {
		_, err := lsm.Open(backup, opts)
		requireCorrupt(t, err)
		require.Equal(t, before, readDir(t, backup))
	}
}

// useAsTempDir makes dir the system's temporary directory.
func useAsTempDir(t *testing.T, dir string) {
	t.Setenv("TMPDIR", dir)
	t.Setenv("TMP", dir)
}

// crashedWithALongLog returns a store that has tables, and every kind of write in a
// log that fills hundreds of tiny memtables.
func crashedWithALongLog(t *testing.T, rng *rand.Rand) (*simfs.FS, state) {
	sim, o := simfs.New(), newOracle(nil)
	opts := onSim(sim, lsm.SyncNever)
	opts.MemoryBudget = 64 << 20
	db := open(t, storeDir, opts)
	commits := 600
	if testing.Short() {
		commits = 150
	}
	for i := range commits {
		writes := make([]write, 1+rng.IntN(2)*rng.IntN(30))
		for j := range writes {
			n := rng.IntN(2000)
			writes[j] = putOf(string(key(n)), string(value(rng.IntN(1<<30), rng.IntN(2)*rng.IntN(1500))))
			switch kind := rng.IntN(50); {
			case kind < 8:
				writes[j].delete = true
			case kind < 9:
				writes[j].span = &lsm.Range{Start: key(n), End: key(n + rng.IntN(40))}
			}
		}
		require.NoError(t, o.commit(db, lsm.SyncNever, writes...))
		if i == commits/6 {
			compact(t, db)
		}
	}
	image := sim.Kill()
	require.NoError(t, db.Close())
	return image, o.live()
}

func TestAReadOnlyOpenKeepsTwoMemtablesHoweverLongTheLogs(t *testing.T) {
	temp := t.TempDir()
	useAsTempDir(t, temp)
	seeds.Each(t, 2, func(t *testing.T, rng *rand.Rand) {
		sim, want := crashedWithALongLog(t, rng)
		sim.SetHooks(simfs.Hooks{After: func(op simfs.Op) {
			if op.Changes() && strings.HasPrefix(op.Path, storeDir) {
				t.Errorf("the store was changed: %v", op)
			}
		}})
		opts := onSim(sim, lsm.SyncNever)
		opts.ReadOnly = true
		db := opener(lsm.OpenTiny).must(t, storeDir, opts)
		require.LessOrEqual(t, db.Stats().MemtableBytes, int64(2*12<<10))
		requireContents(t, want, db)
		for _, p := range want {
			requireValue(t, db, p.key, p.value)
		}
		require.NoError(t, db.Verify(t.Context()))
		require.NoError(t, db.Checkpoint(t.Context(), backupDir))
		if runtime.GOOS != "windows" {
			require.Empty(t, readDir(t, temp), "a kill would leave nothing")
		}
		require.NoError(t, db.Close())
		require.Empty(t, readDir(t, temp))
		require.Zero(t, sim.Handles())

		backup := open(t, backupDir, onSim(sim, lsm.SyncNever))
		requireContents(t, want, backup)
		require.NoError(t, backup.Verify(t.Context()))
	})
}

func TestAReadOnlyOpenOfAStoreThatCrashedWithALargerBudgetStaysInItsOwn(t *testing.T) {
	skipUnlessRoomy(t)
	const budget, keys = 4 << 20, 600_000
	residentBytes(t) // it skips the test where memory cannot be measured
	live, crashed := t.TempDir(), t.TempDir()
	synctest.Test(t, func(t *testing.T) { // no time passes here, so no idle flush empties the log
		db := open(t, live, lsm.Options{MemoryBudget: 1 << 30, Sync: lsm.SyncNever})
		for i := range keys {
			if err := db.Put(key(i*7919%keys), noise[i:][:100]); err != nil {
				require.NoError(t, err)
			}
		}
		synctest.Wait()
		require.Zero(t, db.Stats().Flushes)
		require.NoError(t, os.CopyFS(crashed, os.DirFS(live)))
	})

	before := settledResidentBytes(t)
	db := open(t, crashed, lsm.Options{MemoryBudget: budget, ReadOnly: true})
	require.Less(t, residentBytes(t)-before, int64(budget*5/4+32<<20))
	it, seen := db.Iter(lsm.Range{}), 0
	for it.Next() {
		seen++
	}
	require.NoError(t, it.Close())
	require.Equal(t, keys, seen)
}

func TestAReadOnlyOpenWithNoTemporaryDirectoryWarnsAndUsesMemory(t *testing.T) {
	useAsTempDir(t, filepath.Join(t.TempDir(), "absent"))
	sim := crashedStore(t, 1000)
	var book logbook
	opts := onSim(sim, lsm.SyncNever)
	opts.ReadOnly, opts.Logger = true, book.logger()
	requireContents(t, filled(0, 1000, 20), opener(lsm.OpenTiny).must(t, storeDir, opts))
	require.Equal(t, 1, strings.Count(book.String(), "beyond the budget"))
}

func TestOpenNamesAnotherEngineWhoseFilesItFinds(t *testing.T) {
	bolt := strings.Repeat("\x00", 16) + "\xed\xda\x0c\xed\x02\x00\x00\x00"
	for _, c := range []struct {
		engine string
		files  map[string]string
	}{
		{"Pebble", map[string]string{"marker.manifest.000001.MANIFEST-000001": "", "MANIFEST-000001": "", "OPTIONS-000003": "", "LOCK": ""}},
		{"Pebble", map[string]string{"CURRENT": "", "MANIFEST-000001": "", "OPTIONS-000003": "[Version]\n  pebble_version=0.1\n"}},
		{"RocksDB", map[string]string{"CURRENT": "", "IDENTITY": "", "MANIFEST-000005": "", "OPTIONS-000007": "", "000004.log": ""}},
		{"LevelDB", map[string]string{"CURRENT": "", "MANIFEST-000002": "", "000003.log": "", "000005.ldb": "", "LOG": ""}},
		{"Badger", map[string]string{"MANIFEST": "", "KEYREGISTRY": "", "DISCARD": "", "000001.vlog": ""}},
		{"Badger", map[string]string{"MANIFEST": "", "000000.vlog": ""}},
		{"bbolt", map[string]string{"my.db": bolt}},
		{"", map[string]string{"MANIFEST": "", "CURRENT": "", "notes.db": "SQLite format 3\x00 and so on"}},
	} {
		dir := t.TempDir()
		for name, text := range c.files {
			require.NoError(t, os.WriteFile(filepath.Join(dir, name), []byte(text), 0o600))
		}
		_, err := lsm.Open(dir, &lsm.Options{ReadOnly: true})
		require.ErrorIs(t, err, os.ErrNotExist)
		require.ErrorContains(t, err, c.engine)

		var book logbook
		opts := lsm.Options{Logger: book.logger()}
		db := open(t, dir, opts)
		require.NoError(t, db.Put(key(0), nil))
		require.NoError(t, db.Close())
		require.NoError(t, open(t, dir, opts).Close())
		require.Equal(t, min(len(c.engine), 1), strings.Count(book.String(), "level=WARN"), "only while the store is empty")
		require.Contains(t, book.String(), c.engine)
		require.Subset(t, readDir(t, dir), c.files)
	}
}
