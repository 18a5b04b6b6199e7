package lsm_test

import (
	"errors"
	"math/rand/v2"
	"runtime"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/varve/varve/internal/testkit/simfs"
	"github.com/varve/varve/lsm"
)

// add adds to a number that is zero while its key is absent.
func add(txn *lsm.Txn, key []byte, amount int) error {
	v, err := txn.Get(key)
	if err != nil && !errors.Is(err, lsm.ErrNotFound) {
		return err
	}
	n, _ := strconv.Atoi(string(v))
	return txn.Put(key, strconv.AppendInt(nil, int64(n+amount), 10))
}

func together(n int, work func(i int)) {
	var wg sync.WaitGroup
	for i := range n {
		wg.Go(func() { work(i) })
	}
	wg.Wait()
}

func total(t testing.TB, r lsm.Reader) (sum int) {
	s, err := scan(r)
	assert.NoError(t, err)
	for _, p := range s {
		n, _ := strconv.Atoi(p.value)
		sum += n
	}
	return sum
}

func TestBankTransfersKeepTheirTotalUnderConcurrencyAndCrashes(t *testing.T) {
	eachSeed(t, 3, func(t *testing.T, seed uint64) {
		sim, cuts := simfs.New(), rand.New(rand.NewPCG(seed, 0))
		db := openTiny(t, sim, lsm.SyncMode(seed%3))
		var images []*simfs.FS
		sim.SetHooks(simfs.Hooks{After: func(op simfs.Op) {
			if op.Changes() && cuts.IntN(60) == 0 {
				images = append(images, sim.PowerCut(cuts), sim.Kill())
			}
		}})
		together(8, func(i int) {
			rng := rand.New(rand.NewPCG(seed, uint64(i)))
			for n := range 200 {
				from, to, amount := key(rng.IntN(20)), key(rng.IntN(20)), rng.IntN(100)
				assert.NoError(t, db.Update(func(txn *lsm.Txn) error {
					defer runtime.Gosched()
					return errors.Join(add(txn, from, -amount), add(txn, to, amount))
				}))
				if n%20 == 0 {
					assert.Zero(t, total(t, db))
				}
			}
		})
		sim.SetHooks(simfs.Hooks{})
		require.Positive(t, db.Stats().Conflicts)
		for _, image := range append(images, sim.Kill()) {
			recovered := openTiny(t, image, lsm.SyncNever)
			require.Zero(t, total(t, recovered))
			require.NoError(t, recovered.Close())
		}
	})
}

func TestOfTwoTransactionsThatReadWhatTheOtherWritesOneConflicts(t *testing.T) {
	for name, read := range map[string]func(txn *lsm.Txn, other string) error{
		"write skew": func(txn *lsm.Txn, other string) error {
			_, err := txn.Has([]byte(other))
			return err
		},
		"a range found empty": func(txn *lsm.Txn, _ string) error {
			it := txn.Iter(lsm.Prefix([]byte("room/")))
			require.False(t, it.First())
			return it.Close()
		},
	} {
		for _, compacted := range []bool{false, true} {
			db := inMemory(t)
			a, b := db.Begin(), db.Begin()
			require.NoError(t, errors.Join(read(a, "room/b"), read(b, "room/a"), a.Put([]byte("room/a"), nil), b.Put([]byte("room/b"), nil)))
			require.NoError(t, a.Commit())
			require.NoError(t, db.Delete([]byte("room/a")), "a key that came and went was written all the same")
			if compacted {
				compact(t, db)
			}
			require.ErrorIs(t, b.Commit(), lsm.ErrConflict, name)
			require.Empty(t, contents(t, db))
		}
	}
}

func TestSixtyFourGoroutinesThatAddToOneCounterAllSucceed(t *testing.T) {
	eachSyncMode(t, func(t *testing.T, mode lsm.SyncMode) {
		db := open(t, storeDir, onSim(simfs.New(), mode))
		together(64, func(int) {
			for range 20 {
				assert.NoError(t, db.Update(func(txn *lsm.Txn) error {
					defer runtime.Gosched()
					return add(txn, key(0), 1)
				}))
			}
		})
		require.Equal(t, 64*20, total(t, db))
	})
}

func TestTransactionsOnSeparateKeysNeverConflictAndShareSyncs(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		sim := simfs.New()
		db := open(t, storeDir, onSim(sim, lsm.SyncAlways))
		var syncs atomic.Int64
		sim.SetHooks(simfs.Hooks{Stall: func(op simfs.Op) {
			if op.Kind == "sync" && strings.HasSuffix(op.Path, ".wal") {
				syncs.Add(1)
				<-time.After(time.Millisecond)
			}
		}})
		together(32, func(i int) {
			for range 20 {
				txn := db.Begin()
				it := txn.Iter(lsm.Prefix(key(i)))
				it.Last()
				assert.NoError(t, errors.Join(it.Close(), add(txn, key(i), 1), txn.Commit()))
			}
		})
		require.Equal(t, 32*20, total(t, db))
		require.Less(t, syncs.Load(), int64(32*20/8))
	})
}

func TestASlowUpdateIsNotStarvedAndHoldsOthersBackOnlyForAWhile(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		db := inMemory(t)
		var done atomic.Bool
		together(2, func(i int) {
			for pause := []time.Duration{10 * time.Millisecond, 3 * time.Second}[i]; !done.Load(); done.CompareAndSwap(false, i == 1) {
				assert.NoError(t, db.Update(func(txn *lsm.Txn) error {
					defer func() { <-time.After(pause) }()
					return add(txn, key(0), 1)
				}))
			}
		})

		tries, start := 0, time.Now()
		require.NoError(t, db.Update(func(txn *lsm.Txn) error {
			require.NoError(t, add(txn, key(0), 1))
			if tries++; tries < 3 {
				return db.Put(key(0), nil)
			}
			require.NoError(t, db.Put(key(1), nil))
			require.Zero(t, time.Since(start), "a plain write does not wait")
			return db.Update(func(other *lsm.Txn) error { return add(other, key(2), 1) })
		}))
		require.Equal(t, time.Second, time.Since(start))
	})
}

func TestAnUpdateThatAlwaysLosesToPlainWritesGivesUp(t *testing.T) {
	db, tries := inMemory(t), 0
	require.ErrorIs(t, db.Update(func(txn *lsm.Txn) error {
		tries++
		return errors.Join(add(txn, key(0), 1), db.Put(key(0), []byte("0")))
	}), lsm.ErrConflict)
	require.Equal(t, 66, tries)
	require.Zero(t, total(t, db))
}

func TestAnErrorOrAPanicRollsAnUpdateBack(t *testing.T) {
	db, calls := inMemory(t), 0
	require.ErrorIs(t, db.Update(func(txn *lsm.Txn) error {
		calls++
		return errors.Join(txn.Put(key(0), nil), lsm.ErrConflict)
	}), lsm.ErrConflict)
	require.Equal(t, 1, calls, "fn's own error is never taken for a conflict")
	require.Panics(t, func() { _ = db.Update(func(txn *lsm.Txn) error { panic(txn.Put(key(0), nil)) }) })
	require.ErrorContains(t, db.Update(func(txn *lsm.Txn) error { return errors.Join(txn.Put(key(0), nil), txn.Commit()) }), "return nil")
	require.Empty(t, contents(t, db))
	require.Zero(t, db.Stats().Snapshots)
}

func TestAnEndedTransactionGivesErrClosedAndARefusedWriteDoesNotEndIt(t *testing.T) {
	db := inMemory(t)
	txn := db.Begin()
	require.ErrorIs(t, txn.Put(make([]byte, 64<<10+1), nil), lsm.ErrTooLarge)
	require.NoError(t, txn.Put(key(0), nil))
	it := txn.Iter(lsm.Range{})
	require.True(t, it.First())
	require.NoError(t, txn.Commit())
	require.Nil(t, it.Value())
	require.False(t, it.Next())
	_, err := txn.Get(key(0))
	for _, err := range []error{err, it.Close(), txn.Iter(lsm.Range{}).Close(), txn.Delete(key(0)), txn.Commit()} {
		require.ErrorIs(t, err, lsm.ErrClosed)
	}
	require.NoError(t, txn.Rollback())
	require.Len(t, contents(t, db), 1)

	txn = db.Begin()
	require.NoError(t, errors.Join(txn.Put(key(1), nil), db.Close()))
	require.ErrorIs(t, txn.Commit(), lsm.ErrClosed)
	require.ErrorIs(t, db.Update(func(*lsm.Txn) error { return nil }), lsm.ErrClosed)
}

func TestATransactionOfAMillionWritesCommits(t *testing.T) {
	skipUnlessRoomy(t)
	db := open(t, t.TempDir(), lsm.Options{MemoryBudget: 4 << 20})
	require.NoError(t, db.Update(func(txn *lsm.Txn) (err error) {
		for i := 0; i < 1_000_000 && err == nil; i++ {
			err = txn.Put(key(i), []byte("1"))
		}
		return errors.Join(err, add(txn, key(7), 1))
	}))
	require.Equal(t, 1_000_001, total(t, db))
}

func TestAForgottenTransactionTakesNoMemoryAndStillConflicts(t *testing.T) {
	skipUnlessRoomy(t)
	heap := func() int64 {
		var m runtime.MemStats
		runtime.GC()
		runtime.ReadMemStats(&m)
		return int64(m.HeapAlloc)
	}
	db := open(t, t.TempDir(), lsm.Options{MemoryBudget: 4 << 20, Sync: lsm.SyncNever})
	txn, before := db.Begin(), heap()
	require.NoError(t, add(txn, key(5), 1))
	for i := range 500_000 {
		if err := db.Update(func(txn *lsm.Txn) error { return add(txn, key(i), 1) }); err != nil {
			require.NoError(t, err)
		}
	}
	require.Less(t, heap()-before, int64(6<<20))
	require.ErrorIs(t, txn.Commit(), lsm.ErrConflict)
}

func TestATransactionCanIgnoreConflicts(t *testing.T) {
	db := inMemory(t)
	txn := db.Begin()
	_, err1 := txn.Has(key(1))
	txn.IgnoreConflicts()
	_, err2 := txn.Has(key(2))
	require.NoError(t, errors.Join(err1, err2, txn.Put(key(0), nil), db.Put(key(1), nil), db.Put(key(2), nil), txn.Commit()))
	require.Len(t, contents(t, db), 3)
}
