package lsm_test

import (
	"errors"
	"math"
	"math/rand/v2"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/varve/varve/internal/testkit/simfs"
	"github.com/varve/varve/lsm"
)

// A clock is set by hand, in Unix milliseconds.
type clock struct{ atomic.Int64 }

func (c *clock) open(t *testing.T, sim *simfs.FS) *lsm.DB {
	opts := onSim(sim, lsm.SyncNever)
	opts.Now = func() time.Time { return time.UnixMilli(c.Load()) }
	return open(t, storeDir, opts)
}

func requirePresence(t *testing.T, r lsm.Reader, k []byte, want bool) {
	t.Helper()
	_, getErr := r.Get(k)
	_, expiryErr := r.Expiry(k)
	has, err := r.Has(k)
	it := r.Iter(lsm.Prefix(k))
	got := []bool{!errors.Is(getErr, lsm.ErrNotFound), !errors.Is(expiryErr, lsm.ErrNotFound), has, it.First(), it.Last()}
	require.Equal(t, []bool{want, want, want, want, want}, got)
	require.NoError(t, errors.Join(err, it.Close()))
}

func TestAKeyIsGoneAtExactlyItsDeadlineWhereverItLies(t *testing.T) {
	for _, size := range []int{10, 5000} {
		var now clock
		now.Store(1000)
		sim := simfs.New()
		db := now.open(t, sim)
		require.NoError(t, db.PutExpiring(key(0), value(0, size), time.UnixMilli(2000).Add(900*time.Microsecond)))
		for _, killed := range []*simfs.FS{nil, sim.Kill()} { // in the memtable, and recovered from the log
			// A store that was open while the clock stood at 2000 could have dropped the key.
			if now.Store(1999); killed != nil {
				db = now.open(t, killed)
			}
			earlier := db.Snapshot()
			requirePresence(t, db, key(0), true)
			it := db.Iter(lsm.Range{})
			require.True(t, it.First())
			require.Len(t, it.Value(), size)
			require.Equal(t, time.UnixMilli(2000), it.Expiry())
			require.NoError(t, it.Close())
			at, err := db.Expiry(key(0))
			require.NoError(t, err)
			require.Equal(t, time.UnixMilli(2000), at)

			now.Store(2000)
			requirePresence(t, db, key(0), false)
			requirePresence(t, db.Begin(), key(0), false)
			compact(t, db)
			requireContents(t, filled(0, 1, size), earlier)
		}
	}
}

func TestExpiredKeyHidesOlderVersionsEvenIfTheClockStepsBack(t *testing.T) {
	var now clock
	now.Store(1000)
	db := now.open(t, simfs.New())
	fill(t, db, 0, 1000, 100)
	compact(t, db)
	require.NoError(t, db.PutExpiring(key(5), nil, time.UnixMilli(500)))
	flush(t, db)
	now.Store(1)
	requirePresence(t, db, key(5), false)
}

func TestAPlainPutOrTheZeroTimeClearsAnExpiryAndFarTimesSaturate(t *testing.T) {
	db := inMemory(t)
	expiryAfter := func(err error) time.Time {
		at, getErr := db.Expiry(key(0))
		require.NoError(t, errors.Join(err, getErr))
		return at
	}
	for _, far := range []time.Time{time.Unix(math.MaxInt64/1000+1, 0), time.Unix(1<<62, 0), time.Unix(math.MaxInt64, 0)} {
		require.Greater(t, expiryAfter(db.PutExpiring(key(0), nil, far)).Year(), 200_000_000)
		require.Zero(t, expiryAfter(db.Put(key(0), nil)))
	}
	require.Zero(t, expiryAfter(db.PutExpiring(key(0), nil, time.Time{})))
	for _, past := range []time.Time{time.Unix(0, 0), time.Unix(-1<<62, 0)} {
		require.NoError(t, db.PutExpiring(key(0), nil, past))
		requirePresence(t, db, key(0), false)
	}
}

func TestAKeyThatExpiresAfterATransactionReadItConflicts(t *testing.T) {
	var now clock
	db := now.open(t, simfs.New())
	require.NoError(t, db.PutExpiring(key(0), nil, time.UnixMilli(10)))
	txn := db.Begin()
	now.Store(10)
	requirePresence(t, txn, key(0), true)
	require.NoError(t, txn.Put(key(1), nil))
	require.ErrorIs(t, txn.Commit(), lsm.ErrConflict)
}

func TestTheRemovalOfAnExpiredKeyIsNeverDurableBeforeEarlierCommits(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var now, then clock
		now.Store(1000)
		then.Store(1000)
		sim := simfs.New()
		db := now.open(t, sim)
		require.NoError(t, db.PutExpiring(key(0), value(0, 500), time.UnixMilli(2000)))
		compact(t, db)
		require.NoError(t, db.Put([]byte("earlier"), nil))
		now.Store(3000)
		pass(time.Minute)
		require.Empty(t, filesEndingIn(sim, ".sst"))
		for seed := range uint64(20) {
			requireContents(t, state{{key: "earlier"}}, then.open(t, sim.PowerCut(rand.New(rand.NewPCG(seed, 0)))))
		}
	})
}
