package lsm_test

import (
	"errors"
	"math/rand/v2"
	"strings"
	"sync"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/varve/varve/internal/testkit/simfs"
	"github.com/varve/varve/lsm"
)

// A smallDisk is a disk of a few MiB that holds one store.
type smallDisk struct {
	open  func() *lsm.DB
	bytes int64
	// hog has something else take all of the free space, until the result is called.
	hog func() (release func())
}

func simDisk(t *testing.T, mode lsm.SyncMode) smallDisk {
	const capacity = 12 << 20
	sim := simfs.New()
	sim.SetCapacity(capacity)
	return smallDisk{
		open:  func() *lsm.DB { return open(t, storeDir, onSim(sim, mode)) },
		bytes: capacity,
		hog: func() func() {
			sim.SetCapacity(0)
			return func() { sim.SetCapacity(capacity) }
		},
	}
}

// putUntilFull commits scattered keys, ten at a time, and returns them.
func putUntilFull(t *testing.T, db *lsm.DB, from int) (ids []int) {
	for n := from; ; n += 10 {
		var b lsm.Batch
		for i := n; i < n+10; i++ {
			b.Put(key(i*7919%1000003), value(i, 400))
		}
		if err := db.Write(&b); err != nil {
			require.ErrorIs(t, err, syscall.ENOSPC)
			return ids
		}
		for i := n; i < n+10; i++ {
			ids = append(ids, i)
		}
	}
}

func requireIDs(t *testing.T, db *lsm.DB, ids []int) {
	t.Helper()
	for _, i := range ids {
		if got, err := db.Get(key(i * 7919 % 1000003)); err != nil || string(got) != string(value(i, 400)) {
			t.Fatalf("write %d is lost: %v", i, err)
		}
	}
	require.Len(t, contents(t, db), len(ids))
}

func (d smallDisk) testFilledByTheStore(t *testing.T) {
	db := d.open()
	ids := putUntilFull(t, db, 0)
	require.Greater(t, int64(len(ids)*410), d.bytes*2/3, "the reserve is small")
	require.ErrorIs(t, db.Stats().Degraded, syscall.ENOSPC)
	requireIDs(t, db, ids)
	require.NoError(t, db.Close())

	db = d.open()
	requireIDs(t, db, ids)
	rand.New(rand.NewPCG(1, 1)).Shuffle(len(ids), func(i, j int) { ids[i], ids[j] = ids[j], ids[i] })
	gone, kept := ids[:len(ids)*3/4], ids[len(ids)*3/4:]
	for ; len(gone) > 0; gone = gone[min(len(gone), 50):] {
		var b lsm.Batch
		for _, i := range gone[:min(len(gone), 50)] {
			b.Delete(key(i * 7919 % 1000003))
		}
		require.NoError(t, db.Write(&b))
	}
	more := putUntilFull(t, db, 500000)
	require.Greater(t, len(more), len(ids)/2, "the space came back: %+v", db.Stats())
	requireIDs(t, db, append(more, kept...))
}

func (d smallDisk) testFilledByAnother(t *testing.T) {
	db := d.open()
	var ids []int
	for round := range 6 {
		for i := round * 100000; i < round*100000+300+250*round; i++ {
			require.NoError(t, db.Put(key(i*7919%1000003), value(i, 400)))
			ids = append(ids, i)
		}
		release := d.hog()
		ids = append(ids, putUntilFull(t, db, round*100000+50000)...)
		requireIDs(t, db, ids)
		if round%2 == 1 {
			if err := db.Close(); err != nil {
				require.ErrorIs(t, err, syscall.ENOSPC)
			}
			db = d.open()
			requireIDs(t, db, ids)
			require.ErrorIs(t, db.Put(key(0), value(0, 400)), syscall.ENOSPC)
		}
		release()
	}
	require.NoError(t, db.Delete([]byte("absent")))
	require.NoError(t, errors.Join(db.Verify(t.Context()), db.Close()))
	requireIDs(t, d.open(), ids)
}

func TestAStoreThatFillsTheDiskCanStillDeleteAndShrink(t *testing.T) {
	t.Parallel()
	eachSyncModeAtLength(t, func(t *testing.T, mode lsm.SyncMode) {
		synctest.Test(t, func(t *testing.T) { simDisk(t, mode).testFilledByTheStore(t) })
	})
}

func TestOnAFullDiskReadsGoOnAndWritesResumeWithRoom(t *testing.T) {
	eachSyncModeAtLength(t, func(t *testing.T, mode lsm.SyncMode) {
		synctest.Test(t, func(t *testing.T) { simDisk(t, mode).testFilledByAnother(t) })
	})
}

func TestStatsAndTheLoggerTellOfFailureAndRecovery(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var book logbook
		sim := crashedStore(t, 10)
		opts := onSim(sim, lsm.SyncNever)
		opts.Logger = book.logger()
		db := opener(lsm.OpenTiny).must(t, storeDir, opts)
		require.Contains(t, book.String(), "recovered from the log")
		require.NoError(t, db.Stats().Degraded)

		sim.SetHooks(simfs.Hooks{Fail: func(op simfs.Op) error {
			if op.Kind == "create" && strings.HasSuffix(op.Path, ".sst") {
				return syscall.EIO
			}
			return nil
		}})
		for i := 0; db.Put(key(i), value(i, 100)) == nil; i++ {
		}
		pass(time.Hour)
		require.ErrorIs(t, db.Stats().Degraded, syscall.EIO)
		require.ErrorContains(t, db.Stats().Degraded, "flushing")
		require.Equal(t, 1, strings.Count(book.String(), "flush failed"))

		sim.SetHooks(simfs.Hooks{})
		pass(10 * time.Second)
		require.NoError(t, db.Stats().Degraded)
		require.Contains(t, book.String(), "flush resumed")
	})
}

func TestCompactionUnderAnOpenIteratorLeavesTheReserve(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const capacity = 12 << 20
		sim := simfs.New()
		sim.SetCapacity(capacity)
		db := open(t, storeDir, onSim(sim, lsm.SyncNever))
		ids := putUntilFull(t, db, 0)
		it := db.Iter(lsm.Range{})
		for _, i := range ids[:1000] {
			require.NoError(t, db.Delete(key(i*7919%1000003)))
		}
		var mu sync.Mutex
		var fullest int
		sim.SetHooks(simfs.Hooks{Stall: func(op simfs.Op) {
			if op.Kind == "remove" || op.Kind == "rename" {
				var used int
				for _, data := range sim.Files() {
					used += len(data)
				}
				mu.Lock()
				defer mu.Unlock()
				fullest = max(fullest, used)
			}
		}})
		require.ErrorIs(t, db.Compact(t.Context(), lsm.Range{}), syscall.ENOSPC)
		synctest.Wait()
		sim.SetHooks(simfs.Hooks{})
		require.Less(t, fullest, capacity-200<<10, "the log always had room")

		require.NoError(t, it.Close())
		require.NoError(t, db.Compact(t.Context(), lsm.Range{}))
		requireIDs(t, db, ids[1000:])
	})
}

func TestRefusedPutsUnderAnOpenIteratorNeitherSlowNorStopDeletes(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		db := simDisk(t, lsm.SyncNever).open()
		ids := putUntilFull(t, db, 0)
		for db.Put([]byte("more"), nil) == nil { // a batch may be refused where a small write is not
			ids = append(ids, putUntilFull(t, db, len(ids))...)
		}
		it, start := db.Iter(lsm.Range{}), time.Now()
		var err error
		for n, i := range ids[:5000] {
			require.NoError(t, db.Delete(key(i*7919%1000003)))
			if n%50 == 0 {
				err = db.Put([]byte("more"), nil)
			}
		}
		require.ErrorIs(t, err, syscall.ENOSPC)
		require.ErrorContains(t, err, "close the iterators")
		require.Less(t, time.Since(start), time.Second, "on the simulated clock")

		require.NoError(t, it.Close())
		synctest.Wait()
		require.NotEmpty(t, putUntilFull(t, db, 500000))
	})
}
