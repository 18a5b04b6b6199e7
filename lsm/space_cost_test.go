package lsm_test

import (
	"errors"
	"math/rand/v2"
	"strings"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/varve/varve/internal/testkit/simfs"
	"github.com/varve/varve/lsm"
	"github.com/varve/varve/vfs"
)

func TestNoLoadLeavesTheStoreUnwritable(t *testing.T) {
	const capacity, valueBytes = 16 << 20, 900
	for _, budget := range []int64{4 << 20, 256 << 20} {
		for _, percent := range []int{56, 80, 91, 94} {
			if testing.Short() && percent != 56 {
				continue
			}
			synctest.Test(t, func(t *testing.T) {
				sim := simfs.New()
				sim.SetCapacity(capacity)
				opts := lsm.Options{FS: sim, Sync: lsm.SyncNever, MemoryBudget: budget}
				db := open(t, storeDir, opts)
				require.NoError(t, errors.Join(db.Put([]byte("a"), nil), db.Put([]byte("z"), nil)))
				compact(t, db)
				keys := capacity / 100 * percent / (valueBytes + 10)
				if err := loadInOrder(t, db, 0, keys, 1, valueBytes); err != nil {
					require.ErrorIs(t, err, syscall.ENOSPC)
					require.Greater(t, percent, 80, "budget %d: %v", budget, err)
					keys = 0
				}
				for round := range 2 {
					require.NoError(t, db.Put([]byte("b"), nil), "%d%% with budget %d, round %d", percent, budget, round)
					pass(time.Minute)
					require.NoError(t, db.Stats().Degraded)
					require.NoError(t, db.Close())
					db = open(t, storeDir, opts)
				}
				require.Len(t, contents(t, db), keys+3)
			})
		}
	}
}

func TestALargeLoadGoesAsDeepAsItFits(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		sim := simfs.New()
		db := open(t, storeDir, onSim(sim, lsm.SyncNever))
		require.NoError(t, errors.Join(db.Put([]byte("a"), nil), db.Put([]byte("z"), nil)))
		compact(t, db)
		sim.SetHooks(simfs.Hooks{Fail: failCompactions}) // moves read no table
		require.NoError(t, loadInOrder(t, db, 0, 12_000, 1, 900))
		synctest.Wait()
		require.EqualValues(t, 12_000, db.Stats().Levels[5].Entries)
	})
}

// putUntilRefused returns how many values it put before the disk was full.
func putUntilRefused(t *testing.T, db *lsm.DB, from, valueBytes int) (n int) {
	t.Helper()
	for rng := rand.New(rand.NewPCG(1, 1)); ; n++ {
		if err := db.Put(key((from+n)*7919%1000003), noisy(rng, valueBytes)); err != nil {
			require.ErrorIs(t, err, syscall.ENOSPC)
			return n
		}
	}
}

func TestPutsAreNotRefusedForALogThatIsAboutToBeRemoved(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const capacity, valueBytes = 24 << 20, 4000
		sim := simfs.New()
		sim.SetCapacity(capacity)
		sim.SetHooks(simfs.Hooks{Stall: func(op simfs.Op) {
			if op.Kind == "remove" && strings.HasSuffix(op.Path, ".wal") {
				<-time.After(time.Millisecond)
			}
		}})
		db := open(t, storeDir, lsm.Options{FS: sim, Sync: lsm.SyncNever})
		require.Greater(t, putUntilRefused(t, db, 0, valueBytes)*valueBytes, capacity*4/5)
	})
}

// A boastfulFS overstates its free space.
type boastfulFS struct {
	vfs.FS
	claim      func(free int64) (int64, error)
	noAllocate bool
}

func (b boastfulFS) FreeBytes(dir string) (int64, error) {
	free, err := b.FS.FreeBytes(dir)
	if err != nil {
		return 0, err
	}
	return b.claim(free)
}

func (b boastfulFS) Create(name string) (vfs.File, error) {
	f, err := b.FS.Create(name)
	if err == nil && b.noAllocate {
		f = unallocatableFile{f}
	}
	return f, err
}

type unallocatableFile struct{ vfs.File }

func (unallocatableFile) Allocate(_, _ int64) error { return errors.ErrUnsupported }

func TestAStoreCanShrinkOnADiskThatOverstatesItsFreeSpace(t *testing.T) {
	const capacity, valueBytes = 8 << 20, 900
	scaled := func(free int64) (int64, error) { return 256 * free, nil }
	for name, c := range map[string]struct {
		fs     boastfulFS
		budget int64
	}{
		"256 times":           {boastfulFS{claim: scaled}, 256 << 20},
		"and cannot allocate": {boastfulFS{claim: scaled, noAllocate: true}, 4 << 20},
		"by a constant":       {boastfulFS{claim: func(int64) (int64, error) { return 1 << 40, nil }}, 4 << 20},
		"or cannot tell":      {boastfulFS{claim: func(int64) (int64, error) { return 0, errors.ErrUnsupported }}, 256 << 20},
	} {
		if testing.Short() && name != "256 times" {
			continue
		}
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				sim := simfs.New()
				sim.SetCapacity(capacity)
				c.fs.FS = sim
				opts := lsm.Options{FS: c.fs, Sync: lsm.SyncNever, MemoryBudget: c.budget}
				db := open(t, storeDir, opts)
				n := putUntilRefused(t, db, 0, valueBytes)
				require.Greater(t, n*valueBytes, capacity*2/3)
				require.NoError(t, db.Close())

				db = open(t, storeDir, opts)
				for i := 0; i < n; i += 2 {
					require.NoError(t, db.Delete(key(i*7919%1000003)))
				}
				pass(time.Minute)
				require.Greater(t, putUntilRefused(t, db, n, valueBytes), n/3)
				require.Empty(t, filesEndingIn(sim, ".load"))
			})
		})
	}
}

func TestADiskWhoseFreeSpaceIsAccurateIsTestedOnce(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		sim, probes := simfs.New(), 0
		db := open(t, storeDir, onSim(sim, lsm.SyncNever))
		sim.SetHooks(simfs.Hooks{After: func(op simfs.Op) {
			if op.Kind == "create" && strings.HasSuffix(op.Path, ".load") {
				probes++
			}
		}})
		for i := range 3000 {
			require.NoError(t, db.Put(key(i), noise[:2000]))
			synctest.Wait()
		}
		require.Equal(t, 1, probes)
	})
}
