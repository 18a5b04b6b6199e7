package lsm_test

import (
	"math/rand/v2"
	"strings"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/varve/varve/internal/testkit/simfs"
	"github.com/varve/varve/lsm"
)

func TestTheLeastBudgetGivesADeepTreeOnLittleData(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		db, deepest := inMemory(t), 0
		for n, i := range rand.New(rand.NewPCG(1, 1)).Perm(50000) {
			require.NoError(t, db.Put(key(i), value(i, 500)))
			if n%500 == 0 {
				synctest.Wait()
				deepest = max(deepest, levelsInUse(db))
			}
		}
		require.GreaterOrEqual(t, deepest, 3)
		requireContents(t, filled(0, 50000, 500), db)
		compact(t, db)
		require.Equal(t, 1, levelsInUse(db))
	})
}

func TestCompactionTakesMoreWorkersOnlyWhileLevel0IsDeep(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		db := openTiny(t, simfs.New(), lsm.SyncNever)
		usual, release := db.CompactionWorkers(), db.HoldCompactions()
		for db.Stats().Flushes < 16 {
			fill(t, db, 0, 100, 100)
		}
		require.Greater(t, db.CompactionWorkers(), usual)
		release()
		synctest.Wait()
		require.Equal(t, usual, db.CompactionWorkers())
		requireContents(t, filled(0, 100, 100), db)
	})
}

func TestKeysWrittenInOrderAreMovedAndNotRewritten(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		db := inMemory(t)
		for i := range 10000 {
			require.NoError(t, db.Put(key(i), value(i, 500)))
		}
		pass(time.Minute)
		s := db.Stats()
		require.Greater(t, s.Moves, int64(10))
		require.Zero(t, s.CompactionBytes)
	})
}

func TestNoDeletedKeyReturnsWhenTheStoreShrinksAndGrowsAgain(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		db := openTiny(t, simfs.New(), lsm.SyncNever)
		for round := range 4 {
			fill(t, db, round*10, 3000, 100)
			require.GreaterOrEqual(t, levelsInUse(db), 2)
			requireContents(t, filled(round*10, 3000, 100), db)
			deleteKeys(t, db, 2995)
			pass(time.Duration(round%2) * time.Minute)
			requireContents(t, filled(2995, 3000, 100), db)
		}
	})
}

func TestDeletingEveryKeyGivesBackTheDiskAndTheDescriptors(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		sim := simfs.New()
		db := open(t, storeDir, onSim(sim, lsm.SyncNever))
		fill(t, db, 0, 20000, 500)
		contents(t, db)
		deleteKeys(t, db, 20000)
		requireComesToRest(t, sim, db)
		require.Less(t, sim.Used(), int64(512<<10))
		require.LessOrEqual(t, sim.Handles(), 4) // the lock, two logs and a mapping
	})
}

func TestAnOpenIteratorKeepsItsTablesUntilItIsClosed(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		sim := simfs.New()
		db := openTiny(t, sim, lsm.SyncNever)
		fill(t, db, 0, 500, 100)
		it := db.Iter(lsm.Range{})
		deleteKeys(t, db, 500)
		compact(t, db)
		n := 0
		for range it.All() {
			n++
		}
		require.Equal(t, 500, n)
		require.NoError(t, it.Close())
		synctest.Wait()
		require.Empty(t, filesEndingIn(sim, ".sst"))
	})
}

func TestEndlessOverwritesLevelOff(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		sim, rng := simfs.New(), rand.New(rand.NewPCG(1, 1))
		db := openTiny(t, sim, lsm.SyncNever)
		var peaks [2]struct{ disk, manifest, logs int64 }
		for n := range 24000 {
			require.NoError(t, db.Put(key(rng.IntN(2000)), value(n, 100)))
			if synctest.Wait(); n%100 == 0 {
				p := &peaks[n/12000]
				p.disk, p.manifest = max(p.disk, sim.Used()), max(p.manifest, int64(len(sim.Files()[manifestPath])))
				p.logs = max(p.logs, int64(len(filesEndingIn(sim, ".wal"))))
			}
		}
		require.InEpsilon(t, peaks[0].disk, peaks[1].disk, 0.15)
		require.InEpsilon(t, peaks[0].manifest, peaks[1].manifest, 0.25)
		require.LessOrEqual(t, peaks[1].logs, int64(3), "what an Open would replay")
	})
}

// failCompactions lets flushes through, since they read no table.
func failCompactions(op simfs.Op) error {
	if op.Kind == "open" && strings.HasSuffix(op.Path, ".sst") {
		return syscall.EIO
	}
	return nil
}

func TestABacklogInLevel0StopsWritersAndClearsByItselfAfterOpen(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		sim, o, rng := simfs.New(), newOracle(nil), rand.New(rand.NewPCG(1, 1))
		db := openTiny(t, sim, lsm.SyncNever)
		sim.SetHooks(simfs.Hooks{Fail: failCompactions})
		var err error
		for n := 0; err == nil; n++ {
			err = o.commit(db, lsm.SyncNever, write{pair: pair{string(key(rng.IntN(500))), string(value(n, 100))}})
		}
		require.ErrorIs(t, err, syscall.EIO)
		require.GreaterOrEqual(t, db.Stats().Levels[0].Tables, 24)
		require.NoError(t, db.Close())

		db = openTiny(t, sim.Kill(), lsm.SyncNever)
		synctest.Wait()
		require.Less(t, db.Stats().Levels[0].Tables, 8)
		requireContents(t, o.live(), db)
	})
}

func TestWritersAreSlowedInSmallStepsBehindASlowDisk(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var book logbook
		sim := simfs.New()
		opts := onSim(sim, lsm.SyncNever)
		opts.MemoryBudget, opts.Logger = 32<<20, book.logger()
		db := open(t, storeDir, opts)
		const writeTime = 100 * time.Millisecond // for 256 KiB, so a flush takes over two seconds
		sim.SetHooks(simfs.Hooks{Stall: func(op simfs.Op) {
			if op.Kind == "write" && strings.HasSuffix(op.Path, ".sst") {
				<-time.After(writeTime)
			}
		}})
		var longest time.Duration
		for i := range 50000 {
			start := time.Now()
			require.NoError(t, db.Put(key(i), value(i, 500)))
			longest = max(longest, time.Since(start))
		}
		s := db.Stats()
		require.Greater(t, s.StallTime, 3*time.Second)
		require.LessOrEqual(t, longest, 4*writeTime)
		require.Contains(t, book.String(), "writes stalled")
	})
}
