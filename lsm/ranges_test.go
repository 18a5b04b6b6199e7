package lsm_test

import (
	"bytes"
	"errors"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/varve/varve/internal/testkit/simfs"
	"github.com/varve/varve/lsm"
)

// bytesRead returns how much of the tables and value files work reads.
func bytesRead(db *lsm.DB, work func()) int64 {
	before := db.Stats().ReadBytes
	work()
	return db.Stats().ReadBytes - before
}

func TestAStoreClearedByOneRangeDeleteStaysEmptyAfterAKill(t *testing.T) {
	sim := simfs.New()
	db := openTiny(t, sim, lsm.SyncNever)
	fill(t, db, 0, 500, 100)
	require.NoError(t, errors.Join(db.Put(nil, nil), db.Put(bytes.Repeat([]byte{0xff}, 64<<10), nil)))
	before := db.Stats().LogBytes
	require.NoError(t, db.DeleteRange(lsm.Range{}))
	require.Less(t, db.Stats().LogBytes-before, int64(100))
	require.Empty(t, contents(t, openTiny(t, sim.Kill(), lsm.SyncNever)))
}

func TestBoundsMayBeLongerThanAnyKey(t *testing.T) {
	long := func(b byte, extra int) []byte { return bytes.Repeat([]byte{b}, 64<<10+extra) }
	db := inMemory(t)
	require.NoError(t, errors.Join(db.Put(long('a', 0), nil), db.Put(long('b', 0), nil), db.Put(long('c', 0), nil)))
	compact(t, db)
	held := db.Snapshot()
	require.NoError(t, db.DeleteRange(lsm.Range{Start: long('a', 9), End: long('b', 1<<20)}))
	for range 2 {
		requireContents(t, state{{key: string(long('a', 0))}, {key: string(long('c', 0))}}, db)
		require.Len(t, contents(t, held), 3)
		compact(t, db)
	}
	require.NoError(t, db.Verify(t.Context()))
}

func TestScansJumpOverADeletedRangeAndItsTablesAreDroppedUnread(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		sim := simfs.New()
		db := open(t, storeDir, onSim(sim, lsm.SyncNever))
		fill(t, db, 0, 20000, 500)
		compact(t, db)
		pass(time.Minute)
		size := sim.Used()
		require.NoError(t, db.DeleteRange(lsm.Range{Start: key(1), End: key(19999)}))
		for range 2 { // from the memtable, and from a table
			require.Less(t, bytesRead(db, func() {
				require.Len(t, contents(t, db), 2)
				it := db.Iter(lsm.Range{})
				require.True(t, it.Last() && it.Prev() && !it.Prev())
				require.NoError(t, it.Close())
			}), size/50)
			require.Less(t, bytesRead(db, func() { requireComesToRest(t, sim, db) }), size/5)
		}
		require.Less(t, sim.Used(), size/20)
	})
}

func TestReadsStayCheapUnderManyRangeDeletes(t *testing.T) {
	db := open(t, storeDir, lsm.Options{InMemory: true})
	const n = 6000
	fill(t, db, 0, 3*n, 20)
	compact(t, db)
	held := db.Snapshot() // which keeps them from being merged away
	for i := range n {
		require.NoError(t, errors.Join(db.DeleteRange(lsm.Range{End: key(i)}), db.DeleteRange(putOf(string(key(n+2*i)), "").keys())))
	}
	flush(t, db)
	require.Len(t, contents(t, db), n+1)
	require.Less(t, bytesRead(db, func() {
		for i := n; i < 3*n; i += 101 {
			requirePresence(t, db, key(i), i%2 == 1)
		}
	}), int64(2*n/101*6*2048), "a block for each read")
	require.Len(t, contents(t, held), 3*n)
}

// pop takes the first key of a queue, and returns how many entries that passed.
func pop(t *testing.T, db *lsm.DB, queue string, want int) int {
	it := db.Iter(lsm.Prefix([]byte(queue)))
	if !it.First() || !strings.HasSuffix(string(it.Key()), string(key(want))) {
		t.Fatalf("the head of %s is %q, not %d: %v", queue, it.Key(), want, it.Err())
	}
	passed := it.DeadPassed()
	if err := errors.Join(db.Delete(it.Key()), it.Close()); err != nil {
		require.NoError(t, err)
	}
	return passed
}

func TestAPopCostsTheSameAfterManyPopsAsAfterTen(t *testing.T) {
	t.Parallel()
	pops := 100_000
	if testing.Short() {
		pops /= 10
	}
	for name, c := range map[string]struct {
		budget          int64
		queues, backlog int
	}{
		"in the memtable": {0, 1, 0},
		"in tables":       {4 << 20, 1, pops / 4},
		"of many queues":  {16 << 20, 50, 10},
	} {
		db := open(t, "", lsm.Options{InMemory: true, MemoryBudget: c.budget})
		queue := func(i int) string { return string(key(i % c.queues)) }
		passed := 0
		for i := range pops + c.backlog*c.queues {
			if err := db.Put([]byte(queue(i)+string(key(i))), nil); err != nil {
				require.NoError(t, err)
			}
			if head := i - c.backlog*c.queues; head >= 0 {
				passed += pop(t, db, queue(head), head)
			}
		}
		require.Less(t, passed/pops, 16, name)
	}
}

func TestAKeyPutAmongOldPopsIsFound(t *testing.T) {
	db := inMemory(t)
	for i := range 1000 {
		require.NoError(t, db.Put(key(i), nil))
		pop(t, db, "", i)
	}
	before := db.Snapshot()
	for _, i := range []int{500, 0, 999, 501, 499} {
		require.NoError(t, db.Put(key(i), nil))
		require.Empty(t, contents(t, before))
		require.Less(t, pop(t, db, "", i), 50)
	}
}

func TestAKeyPutAsAnIteratorOpensIsNotLostInADeadRange(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var during atomic.Pointer[func()] // the next look at the clock
		db := open(t, "", lsm.Options{InMemory: true, Now: func() time.Time {
			if fn := during.Swap(nil); fn != nil {
				(*fn)()
			}
			return time.Now()
		}})
		db.Snapshot() // keeps the tombstones
		deleteKeys(t, db, 100)
		flush(t, db)
		synctest.Wait()
		during.Store(new(func() { require.NoError(t, db.Put(key(50), nil)) }))
		contents(t, db)
		require.Len(t, contents(t, db), 1)
	})
}

func TestATransactionalPopDoesNotWalkTheEarlierPops(t *testing.T) {
	db := open(t, "", lsm.Options{InMemory: true})
	for i := range 200 {
		require.NoError(t, db.Put(key(i), nil))
		txn := db.Begin()
		it := txn.Iter(lsm.Range{})
		require.True(t, it.First())
		require.NoError(t, errors.Join(txn.Delete(it.Key()), it.Close(), db.Delete([]byte("later"))))
		require.NoError(t, txn.Commit())
		require.False(t, txn.WalkedTheStore())
	}
}
