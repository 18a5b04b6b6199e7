//go:build unix

package lsm_test

import (
	"io"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"sync"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/varve/varve/lsm"
	"github.com/varve/varve/vfs"
)

// A createRecorder wraps a file system as a user would.
type createRecorder struct {
	vfs.FS
	mu      sync.Mutex
	created []string
}

func (r *createRecorder) Create(name string) (vfs.File, error) {
	r.mu.Lock()
	r.created = append(r.created, name)
	r.mu.Unlock()
	return r.FS.Create(name)
}

// A lockHider also wraps the lock, and so hides what the disk returned.
type lockHider struct{ vfs.FS }

func (h lockHider) Lock(dir string, shared bool) (io.Closer, error) {
	lock, err := h.FS.Lock(dir, shared)
	return struct{ io.Closer }{lock}, err
}

// eachDisk runs a test on the plain disk and through wrappers of it.
func eachDisk(t *testing.T, test func(*testing.T, lsm.Options)) {
	for name, fsys := range map[string]vfs.FS{"plain": nil, "wrapped": &createRecorder{FS: vfs.Disk()}, "hidden lock": lockHider{vfs.Disk()}} {
		t.Run(name, func(t *testing.T) { test(t, lsm.Options{FS: fsys, Sync: lsm.SyncNever, MemoryBudget: 4 << 20}) })
	}
}

func skipUnlessMovesAreFollowed(t *testing.T, opts lsm.Options) {
	if opts.FS != nil && runtime.GOOS != "linux" {
		t.Skip("a wrapped disk follows a moved directory only on Linux")
	}
}

// closedStoreAt makes a store that holds the keys from..to.
func closedStoreAt(t *testing.T, dir string, from, to int) {
	db := open(t, dir, lsm.Options{Sync: lsm.SyncNever, MemoryBudget: 4 << 20})
	fill(t, db, from, to, 100)
	require.NoError(t, db.Close())
}

// usedKeys is enough to make a loader spill, except under -short.
func usedKeys() int {
	if testing.Short() {
		return 300
	}
	return 12_000
}

// useEveryKindOfFile adds the keys from 100 to usedKeys to a store that has those below.
func useEveryKindOfFile(t *testing.T, db *lsm.DB) {
	fill(t, db, 100, 200, 100)
	loader := db.NewLoader()
	for i := usedKeys() - 1; i >= 200; i-- {
		require.NoError(t, loader.Put(key(i), value(i, 100)))
	}
	_, err := loader.Commit(t.Context())
	require.NoError(t, err)
	compact(t, db)
	require.NoError(t, db.Verify(t.Context()))
	require.NoError(t, db.Sync())
}

func TestAStoreKeepsToItsDirectoryWhenAnotherTakesItsPath(t *testing.T) {
	eachDisk(t, func(t *testing.T, opts lsm.Options) {
		skipUnlessMovesAreFollowed(t, opts)
		base := t.TempDir()
		data, old, backup := filepath.Join(base, "data"), filepath.Join(base, "old"), filepath.Join(base, "backup")
		db := open(t, data, opts)
		fill(t, db, 0, 100, 100)
		require.NoError(t, os.Rename(data, old))
		closedStoreAt(t, data, 50_000, 50_100)
		before := readDir(t, data)

		useEveryKindOfFile(t, db)
		require.NoError(t, db.Checkpoint(t.Context(), backup))
		require.NoError(t, db.Close())
		require.Equal(t, before, readDir(t, data))
		requireContents(t, filled(0, usedKeys(), 100), open(t, old, opts))
		requireContents(t, filled(0, usedKeys(), 100), open(t, backup, opts))
	})
}

func TestStoresThatWereOpenedAtOnePathStayApart(t *testing.T) {
	eachDisk(t, func(t *testing.T, opts lsm.Options) {
		skipUnlessMovesAreFollowed(t, opts)
		t.Chdir(t.TempDir())
		first := open(t, "data", opts)
		require.NoError(t, os.Rename("data", "first"))
		second := open(t, "data", opts)
		require.NoError(t, os.Rename("data", "second"))
		for round := range 3 {
			fill(t, first, round*10, round*10+10, 100)
			fill(t, second, round*20, round*20+20, 50)
			flush(t, first)
			flush(t, second)
		}
		require.NoError(t, first.Checkpoint(t.Context(), "data"), "to the path that it was opened with")
		require.NoError(t, first.Close())
		require.NoError(t, second.Close())
		requireContents(t, filled(0, 30, 100), open(t, "first", opts))
		requireContents(t, filled(0, 60, 50), open(t, "second", opts))
		requireContents(t, filled(0, 30, 100), open(t, "data", opts))
	})
}

func TestAStoreKeepsToItsDirectoryAfterAChdir(t *testing.T) {
	eachDisk(t, func(t *testing.T, opts lsm.Options) {
		here, there := t.TempDir(), t.TempDir()
		closedStoreAt(t, filepath.Join(there, "data"), 50_000, 50_100)
		before := readDir(t, filepath.Join(there, "data"))
		t.Chdir(here)
		db := open(t, "data", opts)
		fill(t, db, 0, 100, 100)
		t.Chdir(there)

		useEveryKindOfFile(t, db)
		require.NoError(t, db.Close())
		require.Equal(t, before, readDir(t, "data"))
		requireContents(t, filled(0, usedKeys(), 100), open(t, filepath.Join(here, "data"), opts))
	})
}

func TestAWrapperSeesTheUsersPathForAsLongAsThatLeadsToTheStore(t *testing.T) {
	here, err := filepath.EvalSymlinks(t.TempDir())
	require.NoError(t, err)
	t.Chdir(here)
	synctest.Test(t, func(t *testing.T) {
		recorder := &createRecorder{FS: vfs.Disk()}
		db := open(t, "data", lsm.Options{FS: recorder})
		requireFlushCreatesIn := func(dir string) {
			fill(t, db, 0, 10, 100)
			flush(t, db)
			synctest.Wait()
			require.NotEmpty(t, recorder.created)
			for _, path := range recorder.created {
				require.Equal(t, dir, filepath.Dir(path))
			}
			recorder.created = nil
		}
		requireFlushCreatesIn("data")
		require.NoError(t, os.Chdir("data"))
		requireFlushCreatesIn(filepath.Join(here, "data"))
	})
}

// A movingFS runs a function once, as a table is about to be created.
type movingFS struct {
	vfs.FS
	move func()
}

func (m movingFS) Create(name string) (vfs.File, error) {
	if strings.HasSuffix(name, ".sst") {
		m.move()
	}
	return m.FS.Create(name)
}

func TestACheckpointNeverFinishesInADirectoryThatTookItsPlace(t *testing.T) {
	base := t.TempDir()
	backup, other := filepath.Join(base, "backup"), filepath.Join(base, "other")
	closedStoreAt(t, other, 500, 600)
	swap := sync.OnceFunc(func() {
		require.NoError(t, os.Rename(backup, backup+".moved"))
		require.NoError(t, os.Rename(other, backup))
	})
	db := open(t, filepath.Join(base, "data"), lsm.Options{FS: movingFS{vfs.Disk(), swap}})
	fill(t, db, 0, 10, 100)
	require.ErrorContains(t, db.Checkpoint(t.Context(), backup), "moved")
	requireContents(t, filled(500, 600, 100), open(t, backup, lsm.Options{}))
}

func TestFilesMayBeSymbolicLinksToAnotherDirectory(t *testing.T) {
	eachDisk(t, func(t *testing.T, opts lsm.Options) {
		dir, elsewhere := t.TempDir(), t.TempDir()
		closedStoreAt(t, dir, 0, 100)
		for name := range readDir(t, dir) {
			require.NoError(t, os.Rename(filepath.Join(dir, name), filepath.Join(elsewhere, name)))
			require.NoError(t, os.Symlink(filepath.Join(elsewhere, name), filepath.Join(dir, name)))
		}
		link := filepath.Join(t.TempDir(), "link")
		require.NoError(t, os.Symlink(dir, link))
		db := open(t, link, opts)
		require.NoError(t, db.Verify(t.Context()))
		require.NoError(t, os.Remove(link))
		useEveryKindOfFile(t, db)
		require.NoError(t, db.Close())
		requireContents(t, filled(0, usedKeys(), 100), open(t, dir, opts))
	})
}

func removeMatching(t *testing.T, dir, pattern string) {
	paths, err := filepath.Glob(filepath.Join(dir, pattern))
	require.NoError(t, err)
	require.NotEmpty(t, paths)
	for _, path := range paths {
		require.NoError(t, os.Remove(path))
	}
}

func TestAStoreWhoseFilesAreRemovedSaysSoAndTakesNoWrites(t *testing.T) {
	removals := map[string]struct {
		remove func(t *testing.T, dir string)
		saved  bool
	}{
		"directory": {remove: func(t *testing.T, dir string) { require.NoError(t, os.RemoveAll(dir)) }},
		"all files": {remove: func(t *testing.T, dir string) { removeMatching(t, dir, "*") }},
		"log":       {remove: func(t *testing.T, dir string) { removeMatching(t, dir, "*.wal") }, saved: true},
		"manifest":  {remove: func(t *testing.T, dir string) { removeMatching(t, dir, "*.MANIFEST") }, saved: true},
	}
	eachDisk(t, func(t *testing.T, opts lsm.Options) {
		eachSyncMode(t, func(t *testing.T, mode lsm.SyncMode) {
			for name, removal := range removals {
				synctest.Test(t, func(t *testing.T) {
					dir := filepath.Join(t.TempDir(), "data")
					opts.Sync = mode
					db := open(t, dir, opts)
					fill(t, db, 0, 3, 100)
					pass(10 * time.Second)
					require.NoError(t, db.Stats().Degraded)

					removal.remove(t, dir)
					pass(2 * time.Second)
					for _, err := range []error{db.Stats().Degraded, db.Put(key(9), nil), db.Delete(key(0)), db.Sync()} {
						require.ErrorContains(t, err, "was removed", name)
					}
					requireContents(t, filled(0, 3, 100), db)
					rescued := t.TempDir()
					require.NoError(t, db.Checkpoint(t.Context(), rescued))
					requireContents(t, filled(0, 3, 100), open(t, rescued, opts))
					require.ErrorContains(t, db.Close(), "was removed", name)
					if removal.saved {
						requireContents(t, filled(0, 3, 100), open(t, dir, opts))
					}
				})
			}
		})
	})
}

func TestSyncAndCloseSeeARemovalAtOnce(t *testing.T) {
	for _, call := range []func(*lsm.DB) error{(*lsm.DB).Sync, (*lsm.DB).Close} {
		synctest.Test(t, func(t *testing.T) {
			dir := filepath.Join(t.TempDir(), "data")
			db := open(t, dir, lsm.Options{})
			synctest.Wait()
			require.NoError(t, os.RemoveAll(dir))
			require.ErrorContains(t, call(db), "was removed")
		})
	}
}

func TestABackupThatIsRestoredUnderAnOpenStoreIsLeftAlone(t *testing.T) {
	eachDisk(t, func(t *testing.T, opts lsm.Options) {
		synctest.Test(t, func(t *testing.T) {
			dir, backup := t.TempDir(), t.TempDir()
			closedStoreAt(t, backup, 500, 600)
			db := open(t, dir, opts)
			fill(t, db, 0, 10, 100)
			synctest.Wait()
			removeMatching(t, dir, "*")
			require.NoError(t, os.CopyFS(dir, os.DirFS(backup)))
			require.ErrorContains(t, db.Close(), "was removed")
			require.Equal(t, readDir(t, backup), readDir(t, dir))
		})
	})
}

func TestTheFilesThatRootMakesBelongToTheStoresOwner(t *testing.T) {
	const uid, gid = 4321, 8765
	if os.Geteuid() != 0 {
		t.Skip("needs root")
	}
	for _, ownsDirectory := range []bool{true, false} {
		eachDisk(t, func(t *testing.T, opts lsm.Options) {
			dir := t.TempDir()
			closedStoreAt(t, dir, 0, 100)
			removeMatching(t, dir, "*.LOCK") // as in a backup
			for name := range readDir(t, dir) {
				if err := os.Chown(filepath.Join(dir, name), uid, gid); err != nil {
					t.Skip("needs to change owners: ", err)
				}
			}
			if ownsDirectory {
				require.NoError(t, os.Chown(dir, uid, gid))
			}
			requireOwned := func() {
				for name := range readDir(t, dir) {
					info, err := os.Stat(filepath.Join(dir, name))
					require.NoError(t, err)
					owner := info.Sys().(*syscall.Stat_t)
					require.Equal(t, [2]uint32{uid, gid}, [2]uint32{owner.Uid, owner.Gid}, name)
				}
			}
			db := open(t, dir, opts)
			useEveryKindOfFile(t, db)
			require.NoError(t, db.Close())
			requireOwned()

			require.NoError(t, os.Truncate(filepath.Join(dir, "varve.MANIFEST"), 10))
			_, err := lsm.Repair(t.Context(), dir, &opts)
			require.NoError(t, err)
			requireOwned()
		})
	}
}
