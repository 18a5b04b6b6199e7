package lsm_test

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"runtime"
	"runtime/debug"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"
	"weak"

	"github.com/stretchr/testify/require"

	"github.com/varve/varve/internal/testkit/simfs"
	"github.com/varve/varve/lsm"
	"github.com/varve/varve/vfs"
)

func TestPutAppendValueAndNextDoNotAllocate(t *testing.T) {
	if lsm.Race {
		t.Skip("the race detector makes sync.Pool drop things")
	}
	eachSyncMode(t, func(t *testing.T, mode lsm.SyncMode) {
		db := open(t, t.TempDir(), lsm.Options{Sync: mode})
		var b lsm.Batch
		for i := range 5000 {
			b.Put(key(i), value(i, 100))
		}
		require.NoError(t, db.Write(&b))
		compact(t, db)
		k, v, it := key(7), value(7, 100), db.Iter(lsm.Range{})
		var err error
		for _, call := range []func(){
			func() { v, err = db.AppendValue(v[:0], k) },
			func() { err = db.Put(k, v) },
			func() { v, err = db.AppendValue(v[:0], k) },
			func() { it.Next(); v = append(v[:0], it.Value()...) },
		} {
			require.Zero(t, testing.AllocsPerRun(200, call))
			require.NoError(t, err)
		}
		require.NoError(t, it.Close())
	})
}

func TestGetsAndScansDoNotAllocateForEachBlock(t *testing.T) {
	if lsm.Race {
		t.Skip("the race detector makes sync.Pool drop things")
	}
	const keys = 40_000 // in some 2,000 blocks
	for _, open := range []opener{lsm.Open, lsm.OpenUnmapped} {
		db := open.must(t, t.TempDir(), lsm.Options{Sync: lsm.SyncNever, MemoryBudget: 8 << 20})
		fill(t, db, 0, keys, 100)
		compact(t, db)
		var v []byte
		var err error
		seen := 0
		require.Less(t, testing.AllocsPerRun(1, func() {
			it := db.Iter(lsm.Range{})
			for ; it.Next() && err == nil; seen++ {
				v, err = db.AppendValue(v[:0], it.Key())
			}
			err = cmp.Or(err, it.Close())
		}), 100.0)
		require.NoError(t, err)
		require.Equal(t, 2*keys, seen)
	}
}

func TestFlushesAndCompactionsUseSeveralWorkers(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		sim := simfs.New()
		db := openTiny(t, sim, lsm.SyncNever)
		var writing, most atomic.Int32
		sim.SetHooks(simfs.Hooks{Stall: func(op simfs.Op) {
			if op.Kind == "create" && strings.HasSuffix(op.Path, ".sst") {
				n := writing.Add(1)
				<-time.After(time.Millisecond)
				most.CompareAndSwap(min(most.Load(), n), n)
				writing.Add(-1)
			}
		}})
		for round, work := range []func(testing.TB, *lsm.DB){flush, compact} {
			var b lsm.Batch
			for i := range 1000 {
				b.Put(key(i), value(i+round, 100))
			}
			require.NoError(t, db.Write(&b))
			if round == 1 {
				flush(t, db)
			}
			most.Store(0)
			work(t, db)
			require.Greater(t, most.Load(), int32(1), "round %d", round)
		}
	})
}

// residentBytes returns the process's anonymous resident memory.
func residentBytes(t testing.TB) (n int64) {
	status, err := os.ReadFile("/proc/self/status")
	_, line, found := strings.Cut(string(status), "RssAnon:")
	if err != nil || !found {
		t.Skip("needs Linux's /proc/self/status")
	}
	_, err = fmt.Sscan(line, &n)
	require.NoError(t, err)
	return n << 10
}

// settledResidentBytes is residentBytes without the garbage of earlier tests. What they
// left in a sync.Pool, or to a cleanup, outlives one collection. It would raise the
// collector's goal, and so let the next test's garbage pile up.
func settledResidentBytes(t testing.TB) int64 {
	for range 3 {
		runtime.GC()
	}
	debug.FreeOSMemory()
	return residentBytes(t)
}

func TestNothingKeepsAClosedStoreFromBeingCollected(t *testing.T) {
	type ownFS struct{ vfs.FS }
	var fs weak.Pointer[ownFS]
	func() {
		strong := &ownFS{vfs.Memory()}
		fs = weak.Make(strong)
		db, err := lsm.Open(storeDir, &lsm.Options{FS: strong, Sync: lsm.SyncNever, MemoryBudget: 4 << 20})
		require.NoError(t, err)
		snapshot := db.Snapshot()
		for _, valueBytes := range []int{100, 20_000} {
			fill(t, db, 0, 100, valueBytes)
			deleteKeys(t, db, 50)
			compact(t, db)
			require.Len(t, contents(t, db), 50)
			requireValue(t, db, string(key(60)), string(value(60, valueBytes)))
		}
		require.NoError(t, errors.Join(snapshot.Close(), db.Close()))
	}()
	require.Eventually(t, func() bool {
		runtime.GC()
		return fs.Value() == nil
	}, time.Minute, time.Millisecond)
}

func TestAStoreOfTenKeysIsSmall(t *testing.T) {
	eachSyncMode(t, func(t *testing.T, mode lsm.SyncMode) {
		dir := t.TempDir()
		before := settledResidentBytes(t)
		db := open(t, dir, lsm.Options{Sync: mode})
		fill(t, db, 0, 5, 100)
		flush(t, db)
		fill(t, db, 5, 10, 100)
		requireContents(t, filled(0, 10, 100), db)
		require.Less(t, dirBytes(t, dir), int64(1<<20))
		if !lsm.Race {
			require.Less(t, residentBytes(t)-before, int64(6<<20))
		}
	})
}

func TestMemoryStaysInTheBudgetWithAHundredTimesAsMuchData(t *testing.T) {
	skipUnlessRoomy(t)
	const budget, keys = 4 << 20, 3_600_000
	before := settledResidentBytes(t)
	db := open(t, t.TempDir(), lsm.Options{MemoryBudget: budget, Sync: lsm.SyncNever})
	k, v := make([]byte, 16), make([]byte, 101)
	check := func(i int, err error) {
		if err != nil || i%20000 == 0 {
			require.NoError(t, err)
			s := db.Stats()
			require.LessOrEqual(t, s.MemtableBytes+s.CacheBytes+s.IndexBytes, int64(budget))
			require.Less(t, residentBytes(t)-before, int64(budget*5/4+32<<20))
		}
	}
	for i := range keys {
		binary.BigEndian.PutUint64(k, uint64(i^0xffff)) // downwards in stretches, so that tables overlap
		check(i, db.Put(k, v))
	}
	for i := range 200000 {
		binary.BigEndian.PutUint64(k, uint64(i*7919%keys^0xffff))
		_, err := db.AppendValue(v[:0], k)
		check(i, err)
	}
	require.Greater(t, db.Stats().UserBytes, int64(100*budget))
}

func TestAnIdleStoreDoesNothing(t *testing.T) {
	eachSyncMode(t, func(t *testing.T, mode lsm.SyncMode) {
		synctest.Test(t, func(t *testing.T) {
			sim := simfs.New()
			db := openTiny(t, sim, mode)
			fill(t, db, 0, 1000, 100)
			deleteKeys(t, db, 500)
			requireComesToRest(t, sim, db)
		})
	})
}

// requireComesToRest leaves a store alone for 30 s, and checks that it has then
// stopped for good.
func requireComesToRest(t testing.TB, sim *simfs.FS, db *lsm.DB) {
	t.Helper()
	pass(30 * time.Second)
	require.False(t, db.Stats().Busy)
	sim.SetHooks(simfs.Hooks{After: func(op simfs.Op) { t.Errorf("an idle store did %v", op) }})
	pass(time.Hour)
	sim.SetHooks(simfs.Hooks{})
}

func TestOpeningReadsNoTable(t *testing.T) {
	sim, _ := layeredStore(t, 0, lsm.CompressionS2)
	synctest.Test(t, func(t *testing.T) { // where waiting for such a read would be a deadlock
		opened := make(chan struct{})
		sim.SetHooks(simfs.Hooks{Stall: func(op simfs.Op) {
			if strings.HasSuffix(op.Path, ".sst") || strings.HasSuffix(op.Path, ".val") {
				<-opened
			}
		}})
		db := open(t, storeDir, onSim(sim, lsm.SyncAlways))
		close(opened)
		require.NoError(t, db.Close())
	})
}
