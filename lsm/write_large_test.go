package lsm_test

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"runtime"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/varve/varve/internal/testkit/simfs"
	"github.com/varve/varve/lsm"
	"github.com/varve/varve/vfs"
)

// tinyLargeCost makes about a third of churn's commits large.
const tinyLargeCost = 1200

func batchOfKeys(from, to, valueBytes int) *lsm.Batch {
	b := new(lsm.Batch)
	for i := to - 1; i >= from; i-- {
		b.Put(key(i), value(i, valueBytes))
	}
	return b
}

// stallFirstTable holds the next call that creates a table. The result waits until
// there is one, and returns what lets it go on.
func stallFirstTable(sim *simfs.FS) (await func() (resume func())) {
	var taken atomic.Bool
	reached, hold := make(chan struct{}), make(chan struct{})
	sim.SetHooks(simfs.Hooks{Stall: func(op simfs.Op) {
		if op.Kind == "create" && strings.HasSuffix(op.Path, ".sst") && !taken.Swap(true) {
			close(reached)
			<-hold
		}
	}})
	return func() func() {
		<-reached
		return func() { close(hold) }
	}
}

func TestOtherWritersGoOnWhileALargeBatchIsWritten(t *testing.T) {
	eachSyncModeAtLength(t, func(t *testing.T, mode lsm.SyncMode) {
		synctest.Test(t, func(t *testing.T) {
			sim := simfs.New()
			db := open(t, storeDir, onSim(sim, mode))
			keys := 5000 // over 4 MiB
			if testing.Short() {
				keys = 300
				db.SetLargeCost(200 << 10)
			}
			await := stallFirstTable(sim)
			var wg sync.WaitGroup
			wg.Go(func() { assert.NoError(t, db.Write(batchOfKeys(0, keys, 900))) })
			resume := await()

			fill(t, db, 0, 80, 8000) // more than a memtable
			before := db.Snapshot()
			requireContents(t, filled(0, 80, 8000), db)
			resume()
			wg.Wait()
			requireContents(t, filled(0, 80, 8000), before)
			requireContents(t, filled(0, keys, 900), db)
			requireContents(t, filled(0, keys, 900), open(t, storeDir, onSim(sim.Kill(), mode)))
		})
	})
}

func TestALargeBatchHoldsTheWritersLockForAFewFileOperations(t *testing.T) {
	skipUnlessRoomy(t)
	callsUnderLock := func(memtableKeys, batchKeys int) (n int) {
		synctest.Test(t, func(t *testing.T) {
			sim := simfs.New()
			db := open(t, storeDir, lsm.Options{FS: sim, Sync: lsm.SyncNever, MemoryBudget: 32 << 20})
			db.SetLargeCost(1 << 20)
			release := db.HoldCompactions()
			defer release()
			fill(t, db, 0, memtableKeys, 900)
			var calls atomic.Int32
			sim.SetHooks(simfs.Hooks{Stall: func(op simfs.Op) {
				if op.Changes() && insideRecovering() && db.WriterIsLocked() {
					calls.Add(1)
				}
			}})
			require.NoError(t, recovering(func() error { return db.Write(batchOfKeys(0, batchKeys, 900)) }))
			n = int(calls.Load())
		})
		return n
	}
	least := callsUnderLock(10, 1100)
	require.Positive(t, least)
	require.Equal(t, least, callsUnderLock(10, 6000), "with a larger batch")
	require.LessOrEqual(t, callsUnderLock(5000, 1100), least, "with a fuller memtable")
}

func TestLargeBatchesShareAMemtableOnlyWhileNobodyElseWrites(t *testing.T) {
	db := opener(lsm.OpenNeverIdle).must(t, storeDir, onSim(simfs.New(), lsm.SyncNever))
	db.SetLargeCost(tinyLargeCost)
	logged := func() bool {
		before := db.Stats().LogBytes
		require.NoError(t, db.Write(batchOfKeys(0, 10, 100)))
		return db.Stats().LogBytes > before
	}
	require.Equal(t, []bool{false, false, true, true}, []bool{logged(), logged(), logged(), logged()})
	fill(t, db, 0, 1, 10)
	require.False(t, logged())
}

func TestALargeTransactionConflictsWithAWriteMadeWhileItsTablesAreWritten(t *testing.T) {
	for _, written := range []int{5, 50} {
		synctest.Test(t, func(t *testing.T) {
			sim := simfs.New()
			db := openTiny(t, sim, lsm.SyncNever)
			db.SetLargeCost(tinyLargeCost)
			txn, reader := db.Begin(), db.Begin()
			it := txn.Iter(lsm.Range{End: key(10)})
			require.False(t, it.First())
			require.NoError(t, errors.Join(it.Close(), txn.Put(key(100), value(100, 2000))))
			requireAbsent(t, reader, string(key(100)))
			require.NoError(t, reader.Put(key(200), nil))

			await, result := stallFirstTable(sim), make(chan error)
			go func() { result <- txn.Commit() }()
			resume := await()
			fill(t, db, written, written+1, 10)
			resume()
			if written < 10 {
				require.ErrorIs(t, <-result, lsm.ErrConflict)
				require.Empty(t, filesEndingIn(sim, ".val"))
				require.NoError(t, reader.Commit())
			} else {
				require.NoError(t, <-result)
				require.ErrorIs(t, reader.Commit(), lsm.ErrConflict)
			}
		})
	}
}

func TestReadersSeeAllOfALargeBatchOrNoneBesideABusyWriter(t *testing.T) {
	const keys, rounds = 20, 60
	db := openTiny(t, simfs.New(), lsm.SyncNever)
	db.SetLargeCost(tinyLargeCost)
	var done atomic.Bool
	var wg sync.WaitGroup
	wg.Go(func() {
		for i := 0; !done.Load(); i++ {
			assert.NoError(t, db.Put(key(keys+i%100), value(i, 100)))
		}
	})
	wg.Go(func() {
		for seen := false; !done.Load(); runtime.Gosched() {
			var values []string
			it := db.Iter(lsm.Range{End: key(keys)})
			for _, v := range it.All() {
				values = append(values, string(v))
			}
			assert.NoError(t, it.Close())
			if seen = seen || len(values) > 0; seen && assert.Len(t, values, keys/2) {
				assert.Equal(t, values[0], values[keys/2-1])
			}
		}
	})
	for round := range rounds {
		var b lsm.Batch
		if round%5 == 0 {
			b.DeleteRange(lsm.Range{End: key(keys)}) // This batch takes the log.
		}
		for i := range keys {
			b.Delete(key(i))
		}
		for i := round % 2; i < keys; i += 2 {
			b.Put(key(i), value(round, 10))
		}
		assert.NoError(t, db.Write(&b))
	}
	done.Store(true)
	wg.Wait()
	require.NoError(t, db.Verify(t.Context()))
}

func TestACrashAfterEveryOperationLeavesLargeCommitsWholeOrAbsent(t *testing.T) {
	eachSeed(t, 3, func(t *testing.T, seed uint64) {
		mode, cuts := lsm.SyncMode(2-seed%3), rand.New(rand.NewPCG(seed, 1))
		sim, o := simfs.New(), newOracle(nil)
		db := openTiny(t, sim, mode)
		db.SetLargeCost(tinyLargeCost)
		stop := record(sim, func() (*simfs.FS, promise) {
			if cuts.IntN(3) == 0 {
				p := o.afterKill()
				return sim.Kill(), p
			}
			p := o.afterPowerCut(interval(mode))
			return sim.PowerCut(cuts), p
		})
		churn(db, o, mode, rand.New(rand.NewPCG(seed, 0)), effort(30), func(err error) { require.NoError(t, err) })
		requireContents(t, o.live(), db)
		require.NoError(t, db.Verify(t.Context()))
		checkImages(t, o, stop())
	})
}

func TestALargeBatchThatFailsAtAnyOperationLeavesAWorkingStore(t *testing.T) {
	writes := []write{{span: &lsm.Range{Start: key(3)}}, putOf(string(key(5)), string(value(5, 2000)))}
	for n, failed := int64(1), true; failed; n++ {
		synctest.Test(t, func(t *testing.T) {
			sim, o, cuts := simfs.New(), newOracle(nil), rand.New(rand.NewPCG(uint64(n), 0))
			db := openTiny(t, sim, lsm.SyncNever)
			db.SetLargeCost(tinyLargeCost)
			put := func(i int) { require.NoError(t, o.commit(db, lsm.SyncNever, putOf(string(key(i)), "small"))) }
			for i := range 8 {
				put(i)
			}
			var calls atomic.Int64
			sim.SetHooks(simfs.Hooks{Fail: func(op simfs.Op) error {
				if op.Changes() && calls.Add(1) == n {
					return syscall.EIO
				}
				return nil
			}})
			if err := o.commit(db, lsm.SyncNever, writes...); err != nil {
				require.ErrorIs(t, err, syscall.EIO)
			}
			sim.SetHooks(simfs.Hooks{})
			failed = calls.Load() >= n
			images := []image{{fs: sim.PowerCut(cuts), promise: o.afterPowerCut(0)}, {fs: sim.Kill(), promise: o.afterKill()}}
			put(9)
			requireContents(t, o.live(), db)
			checkImages(t, o, append(images, image{fs: sim.Kill(), promise: o.afterKill()}))
			pass(time.Minute)
			require.NoError(t, db.Close())
			require.Zero(t, sim.Handles())
			require.Len(t, filesEndingIn(sim, ".sst"), tableCount(db), "call %d leaves no file behind", n)
		})
	}
}

// An afterSyncFS calls functions after each sync of a file. Like most wrappers,
// it hides the optional methods of the disk's files.
type afterSyncFS struct {
	vfs.FS
	always func() // may be nil
	mu     sync.Mutex
	after  func()
}

func (fs *afterSyncFS) Create(name string) (vfs.File, error) {
	f, err := fs.FS.Create(name)
	if err != nil {
		return nil, err
	}
	return afterSyncFile{f, fs}, nil
}

// once has the next sync call after, which runs before that sync returns.
func (fs *afterSyncFS) once(after func()) {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	fs.after = after
}

type afterSyncFile struct {
	vfs.File
	fs *afterSyncFS
}

func (f afterSyncFile) Sync() error {
	err := f.File.Sync()
	f.fs.mu.Lock()
	if f.fs.always != nil {
		f.fs.always()
	}
	after := f.fs.after
	f.fs.after = nil
	f.fs.mu.Unlock()
	if after != nil {
		after()
	}
	return err
}

func TestHugePutsTakeAtMostOneCopyOfTheValue(t *testing.T) {
	skipUnlessRoomy(t)
	const budget, valueBytes = 16 << 20, 32 << 20
	v := bytes.Repeat(value(0, 1<<20), valueBytes>>20)
	before := settledResidentBytes(t)
	// The file system is called while each copy of the value is in use.
	var most atomic.Int64
	fs := &afterSyncFS{FS: vfs.Disk(), always: func() { most.Store(max(most.Load(), residentBytes(t))) }}
	db := open(t, t.TempDir(), lsm.Options{FS: fs, MemoryBudget: budget, Sync: lsm.SyncNever})
	for i := range 6 {
		var expiry time.Time
		if i%2 == 1 {
			expiry = time.Now().Add(time.Hour)
		}
		require.NoError(t, db.PutExpiring(key(i%4), v, expiry))
	}
	compact(t, db)
	require.Less(t, most.Load()-before, int64(budget*5/4+valueBytes))
	for i := range 4 {
		got, err := db.Get(key(i))
		require.NoError(t, err)
		require.True(t, bytes.Equal(v, got))
	}
}

func TestLongPutsLeaveNoGarbageOnTheHeap(t *testing.T) {
	skipUnlessRoomy(t)
	const puts = 8
	// On a slow disk the store would become idle, and its flush would be counted.
	db := opener(lsm.OpenNeverIdle).must(t, t.TempDir(), lsm.Options{Sync: lsm.SyncNever})
	v := value(0, 2<<20)
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	for i := range puts {
		require.NoError(t, db.Put(key(i), v[:len(v)-i%3*1000]))
	}
	runtime.ReadMemStats(&after)
	require.Less(t, after.TotalAlloc-before.TotalAlloc, uint64(len(v)))
	for i := range puts {
		requireValue(t, db, string(key(i)), string(v[:len(v)-i%3*1000]))
	}
}
