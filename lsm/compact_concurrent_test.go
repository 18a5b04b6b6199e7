package lsm_test

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/varve/varve/internal/testkit/simfs"
	"github.com/varve/varve/lsm"
)

const smallMemtableBytes = 8 << 10

func openSmall(t testing.TB, sim *simfs.FS, memtableBytes int64, cores int) *lsm.DB {
	opts := onSim(sim, lsm.SyncNever)
	opts.MemoryBudget = 16 << 20 // the least that allows two jobs on one core
	db, err := lsm.OpenSmallWithWorkers(memtableBytes, cores)(storeDir, &opts)
	require.NoError(t, err)
	t.Cleanup(func() { _ = db.Close() })
	return db
}

func isTableOp(op simfs.Op, kind string) bool {
	return op.Kind == kind && strings.HasSuffix(op.Path, ".sst")
}

// A stuckJob is a rewrite of a table in the last level, whose output waits for the disk.
type stuckJob struct {
	db     *lsm.DB
	sim    *simfs.FS
	resume func()
	result chan error // of the Compact that runs it
}

const stuckStoreKeys, stuckValueBytes = 1000, 500

func startStuckJob(t *testing.T, cores int) *stuckJob {
	s := &stuckJob{sim: simfs.New(), result: make(chan error, 1)}
	s.db = openSmall(t, s.sim, smallMemtableBytes, cores)
	_, err := startLoad(t, s.db, 1, stuckStoreKeys, stuckValueBytes).Commit(t.Context())
	require.NoError(t, err)
	// The snapshot leaves an old version in the last level, which the job is to remove.
	snapshot := s.db.Snapshot()
	require.NoError(t, s.db.Put(key(1), value(1, stuckValueBytes)))
	compact(t, s.db)
	synctest.Wait()
	require.NoError(t, snapshot.Close())

	resume := make(chan struct{})
	s.resume = sync.OnceFunc(func() { close(resume) })
	t.Cleanup(s.resume)
	var tables atomic.Int32
	s.sim.SetHooks(simfs.Hooks{Stall: func(op simfs.Op) {
		if isTableOp(op, "create") && tables.Add(1) == 1 {
			<-resume
		}
	}})
	go func() { s.result <- s.db.Compact(t.Context(), lsm.Range{End: key(2)}) }()
	synctest.Wait()
	require.EqualValues(t, 1, tables.Load())
	return s
}

// overwrite fills many memtables with keys that lie far from the stuck job's, and leaves
// their values as they were.
func (s *stuckJob) overwrite(t *testing.T, memtables int) {
	const keys = 100
	for i := range memtables * smallMemtableBytes / stuckValueBytes {
		n := stuckStoreKeys - 1 - i*37%keys
		require.NoError(t, s.db.Put(key(n), value(n, stuckValueBytes)))
	}
	synctest.Wait()
}

// If the job held up the others, the writer would wait for ever, and the bubble would
// report a deadlock.
func TestADeepJobThatWaitsForTheDiskDoesNotKeepLevel0FromBeingMerged(t *testing.T) {
	for _, cores := range []int{1, 2, 8} {
		t.Run(fmt.Sprint(cores, " cores"), func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				s := startStuckJob(t, cores)
				before := s.db.Stats().Compactions
				s.overwrite(t, 60)
				require.Greater(t, s.db.Stats().Compactions, before)
				require.Empty(t, s.result)

				s.resume()
				require.NoError(t, <-s.result)
				requireContents(t, filled(1, stuckStoreKeys, stuckValueBytes), s.db)
				require.NoError(t, s.db.Verify(t.Context()))
			})
		})
	}
}

func TestTheInputOfARunningJobIsNotDroppedUnread(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := startStuckJob(t, 8)
		before := s.db.Stats().Levels[6].Tables
		require.NoError(t, s.db.DeleteRange(lsm.Range{}))
		flush(t, s.db)
		synctest.Wait()
		require.Greater(t, before, 1)
		require.Equal(t, 1, s.db.Stats().Levels[6].Tables, "only the job's table is left")

		s.resume()
		require.NoError(t, <-s.result)
		requireContents(t, nil, s.db)
	})
}

func TestCloseWaitsForEveryRunningJob(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		sim := simfs.New()
		db := openSmall(t, sim, smallMemtableBytes, 8)
		slowTables(sim, nil)
		for i := 0; db.CompactionOverlaps() < 3; i++ {
			require.NoError(t, db.Put(key(i*7919%100_000), value(i, 500)))
		}
		require.NoError(t, db.Close())
		names, err := sim.List(storeDir)
		require.NoError(t, err)
		tables := 0
		for _, level := range db.Stats().Levels {
			tables += level.Tables
		}
		require.Equal(t, tables, strings.Count(strings.Join(names, " "), ".sst"), "no job has left its output behind")
	})
}

// slowTables makes the creation of each table take a moment, so that jobs last long enough
// to overlap. It adds that to hooks, which may be nil.
func slowTables(sim *simfs.FS, hooks *simfs.Hooks) {
	if hooks == nil {
		hooks = new(simfs.Hooks)
	}
	hooks.Stall = func(op simfs.Op) {
		if isTableOp(op, "create") {
			<-time.After(time.Millisecond)
		}
	}
	sim.SetHooks(*hooks)
}

// randomWrite returns a put, which may have a large value, a delete or a range delete.
func randomWrite(rng *rand.Rand) write {
	n := rng.IntN(3000)
	w := putOf(string(key(n)), string(value(rng.IntN(1<<30), rng.IntN(900))))
	switch kind := rng.IntN(100); {
	case kind < 15:
		w.delete = true
	case kind < 16:
		w.span = &lsm.Range{Start: key(n), End: key(n + rng.IntN(40))}
	case kind < 22:
		w.value = string(value(rng.IntN(1<<30), 1500))
	}
	return w
}

func TestJobsThatRunSideBySideLoseNothingToSnapshotsFaultsOrPowerCuts(t *testing.T) {
	eachSeed(t, 3, func(t *testing.T, seed uint64) {
		rng, hookRNG := rand.New(rand.NewPCG(seed, 0)), rand.New(rand.NewPCG(seed, 1))
		sim, o := simfs.New(), newOracle(nil)
		db := openSmall(t, sim, smallMemtableBytes, []int{8, 2, 16}[seed%3])
		var images []image
		slowTables(sim, &simfs.Hooks{
			After: func(op simfs.Op) {
				if op.Kind == "rename" && hookRNG.IntN(60) == 0 {
					promised := o.afterPowerCut(0)
					images = append(images, image{sim.PowerCut(hookRNG), promised, op})
				}
			},
			Fail: func(op simfs.Op) error {
				if isTableOp(op, "create") && hookRNG.IntN(300) == 0 {
					return syscall.EIO
				}
				return nil
			},
		})

		const leastOverlaps = 20
		snapshot, seen := db.Snapshot(), state(nil)
		for i := 0; i < effort(4000) || db.CompactionOverlaps() < leastOverlaps; i++ {
			require.Less(t, i, 100_000, "jobs do not run side by side")
			if err := o.commit(db, lsm.SyncNever, randomWrite(rng)); err != nil {
				require.ErrorIs(t, err, syscall.EIO)
			}
			if i%500 == 499 {
				requireContents(t, seen, snapshot)
				require.NoError(t, snapshot.Close())
				snapshot, seen = db.Snapshot(), slices.Clone(o.live())
			}
		}
		sim.SetHooks(simfs.Hooks{})
		compact(t, db)
		requireContents(t, seen, snapshot)
		requireContents(t, o.live(), db)
		require.NoError(t, db.Verify(t.Context()))
		require.NoError(t, db.Close())
		checkImages(t, o, images)
	})
}

// The least budget allows one job at a time. Writers may be waiting for a background job, so
// that must not wait for the end of a Compact.
func TestBackgroundJobsGetTheirTurnDuringACompact(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const keys = 4000
		sim := simfs.New()
		opts := onSim(sim, lsm.SyncNever)
		db, err := lsm.OpenSmallWithWorkers(smallMemtableBytes, 1)(storeDir, &opts)
		require.NoError(t, err)
		defer func() { require.NoError(t, db.Close()) }()
		// Every table of the last level gets old versions, and so a job of its own.
		_, err = startLoad(t, db, 0, keys, 200).Commit(t.Context())
		require.NoError(t, err)
		snapshot := db.Snapshot()
		for i := 0; i < keys; i += 20 {
			require.NoError(t, db.Put(key(i), nil))
		}
		compact(t, db)
		require.NoError(t, snapshot.Close())

		slowTables(sim, nil)
		result := make(chan error, 1)
		go func() { result <- db.Compact(t.Context(), lsm.Range{End: key(keys)}) }()
		synctest.Wait()
		before := db.Stats().Moves
		require.NoError(t, db.Put(key(2*keys), nil))
		flush(t, db)
		pass(10 * time.Millisecond)
		require.Empty(t, result)
		require.Greater(t, db.Stats().Moves, before)
		require.NoError(t, <-result)
		require.Zero(t, db.CompactionOverlaps())
	})
}

// BenchmarkRandomPutsOnASlowDisk shows how far compactions overlap. Each write or sync of a
// table takes some milliseconds and no processor, so a few real cores can stand in for many.
// The store is loaded first, so that compaction sets the pace.
func BenchmarkRandomPutsOnASlowDisk(b *testing.B) {
	for _, cores := range []int{1, 2, 4, 8} {
		b.Run(fmt.Sprint("cores=", cores), func(b *testing.B) {
			const storeKeys, valueBytes = 1 << 20, 500
			sim := simfs.New()
			db := openSmall(b, sim, 128<<10, cores)
			require.NoError(b, loadInOrder(b, db, 0, storeKeys, 16, valueBytes))
			sim.SetHooks(simfs.Hooks{Stall: func(op simfs.Op) {
				if isTableOp(op, "write") || isTableOp(op, "sync") {
					<-time.After(2 * time.Millisecond)
				}
			}})
			rng := rand.New(rand.NewPCG(1, 0))
			b.SetBytes(valueBytes)
			for i := 0; b.Loop(); i++ {
				if err := db.Put(key(rng.IntN(storeKeys)), value(i, valueBytes)); err != nil {
					b.Fatal(err)
				}
			}
			stats := db.Stats()
			b.ReportMetric(float64(db.CompactionOverlaps())/float64(max(stats.Compactions, 1)), "overlaps/job")
			b.ReportMetric(float64(stats.CompactionBytes)/float64(max(stats.FlushBytes, 1)), "rewrites/byte")
		})
	}
}
