package lsm_test

import (
	"context"
	"errors"
	"math/rand/v2"
	"testing"
	"testing/synctest"

	"github.com/stretchr/testify/require"

	"github.com/varve/varve/internal/testkit/simfs"
	"github.com/varve/varve/lsm"
)

func startLoad(t testing.TB, db *lsm.DB, from, to, valueBytes int) *lsm.Loader {
	l := db.NewLoader()
	t.Cleanup(func() { _ = l.Close() })
	for _, i := range rand.New(rand.NewPCG(1, 1)).Perm(to - from) {
		if err := l.Put(key(from+i), value(from+i, valueBytes)); err != nil {
			require.NoError(t, err)
		}
	}
	return l
}

func TestALoadIsOneCommitOrderedWhenItFinishes(t *testing.T) {
	sim := simfs.New()
	db := openTiny(t, sim, lsm.SyncNever)
	l := startLoad(t, db, 0, 3000, 100) // enough for several passes
	require.NoError(t, errors.Join(db.DeleteRange(lsm.Range{}), db.Put(key(1), nil)))
	before, txn := db.Snapshot(), db.Begin()
	require.NoError(t, add(txn, key(2), 1))
	require.NoError(t, errors.Join(l.Put(key(7), nil), l.Put(key(7), value(7, 100))))
	require.ErrorIs(t, l.Put(make([]byte, 1<<17), nil), lsm.ErrTooLarge)

	report, err := l.Commit(t.Context())
	require.NoError(t, err)
	require.Equal(t, lsm.LoadReport{Keys: 3000, Duplicates: 2}, report)
	require.ErrorIs(t, l.Put(key(0), nil), lsm.ErrClosed)
	require.ErrorIs(t, txn.Commit(), lsm.ErrConflict)
	requireContents(t, filled(0, 3000, 100), openTiny(t, sim.PowerCut(rand.New(rand.NewPCG(1, 1))), lsm.SyncNever))

	require.NoError(t, db.DeleteRange(lsm.Range{Start: key(2000)}))
	compact(t, db)
	requireContents(t, filled(0, 2000, 100), db)
	requireContents(t, state{{key: string(key(1))}}, before)
}

func TestALoadThatIsDroppedCancelledOrCutOffLeavesNothing(t *testing.T) {
	cancelled, cancel := context.WithCancel(t.Context())
	cancel()
	for name, end := range map[string]func(*lsm.DB, *lsm.Loader){
		"closed": func(_ *lsm.DB, l *lsm.Loader) { require.NoError(t, l.Close()) },
		"cancelled": func(_ *lsm.DB, l *lsm.Loader) {
			_, err := l.Commit(cancelled)
			require.ErrorIs(t, err, context.Canceled)
		},
		"the store closes": func(db *lsm.DB, l *lsm.Loader) {
			require.NoError(t, db.Close())
			_, err := l.Commit(context.Background())
			require.ErrorIs(t, err, lsm.ErrClosed)
		},
	} {
		synctest.Test(t, func(t *testing.T) {
			sim := simfs.New()
			db := openTiny(t, sim, lsm.SyncNever)
			l := startLoad(t, db, 100, 200, 1500)
			killed, rebuilt := sim.Kill(), sim.Kill()
			rebuilt.SetFile(manifestPath, nil)
			requireRepairKeepsTheRest(t, rebuilt, nil)
			require.Empty(t, contents(t, openTiny(t, killed, lsm.SyncNever)))
			end(db, l)
			for _, suffix := range []string{".sst", ".val", ".load"} {
				require.Empty(t, append(filesEndingIn(sim, suffix), filesEndingIn(killed, suffix)...), name)
			}
		})
	}
}

func TestALoadInOrderIsWrittenOnce(t *testing.T) {
	db := inMemory(t)
	l := db.NewLoader()
	for i := range 30000 {
		require.NoError(t, l.Put(key(i), value(i, 100)))
	}
	require.Less(t, bytesRead(db, func() {
		_, err := l.Commit(t.Context())
		require.NoError(t, err)
	}), int64(100<<10))
	requireContents(t, filled(0, 30000, 100), db)
	require.EqualValues(t, 30000*110, db.Stats().UserBytes)
	require.InEpsilon(t, 30000*110, db.Stats().LoadBytes, 0.1)
}

func TestALoadOfFarMoreThanMemoryStaysInTheBudget(t *testing.T) {
	skipUnlessRoomy(t)
	const budget, keys = 4 << 20, 1_000_000
	before := settledResidentBytes(t)
	db := open(t, t.TempDir(), lsm.Options{MemoryBudget: budget})
	l, v := db.NewLoader(), make([]byte, 100)
	for i := range keys {
		if err := l.Put(key(int(int64(i)*7919%keys)), v); err != nil {
			require.NoError(t, err)
		}
	}
	report, err := l.Commit(t.Context())
	require.NoError(t, err)
	require.Equal(t, lsm.LoadReport{Keys: keys}, report)
	require.Less(t, residentBytes(t)-before, int64(budget*5/4+32<<20))
	require.NoError(t, db.Verify(t.Context()))
}
