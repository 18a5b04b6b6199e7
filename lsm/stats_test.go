package lsm_test

import (
	"errors"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/varve/varve/lsm"
)

func TestStatsCountReadsAndTellOfTheOldestReader(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		db := inMemory(t)
		fill(t, db, 0, 3000, 100)
		compact(t, db)
		for i := range 3000 {
			requireValue(t, db, string(key(i%10)), string(value(i%10, 100)))
			requireAbsent(t, db, string(key(i))+"x")
		}
		s := db.Stats()
		require.Greater(t, s.CacheHitRate(), 0.95)
		require.InDelta(t, 0.99, s.FilterHitRate(), 0.009)
		require.Positive(t, min(s.ReadBytes, s.CacheBytes, s.IndexBytes, s.CacheMisses))
		require.Zero(t, s.OldestReader)

		it := db.Iter(lsm.Range{})
		pass(time.Minute)
		txn := db.Begin()
		pass(time.Second)
		s = db.Stats()
		require.Equal(t, []int{1, 1}, []int{s.Snapshots, s.Iterators})
		require.Equal(t, 61*time.Second, s.OldestReader)
		require.NoError(t, it.Close())
		require.Equal(t, time.Second, db.Stats().OldestReader)
		require.NoError(t, txn.Rollback())
		require.Zero(t, db.Stats().OldestReader)
	})
}

func TestEstimatesAreClose(t *testing.T) {
	for _, budget := range []int64{0, 4 << 20} { // in the memtable, and in tables
		db := open(t, "", lsm.Options{InMemory: true, MemoryBudget: budget})
		fill(t, db, 0, 30000, 200)
		fill(t, db, 0, 8000, 200)
		for i := 0; i < 30000; i += 4 {
			require.NoError(t, db.Delete(key(i)))
		}
		require.NoError(t, errors.Join(db.DeleteRange(lsm.Range{Start: key(10000), End: key(13000)}), db.Put(key(1), value(1, 2000))))
		all := contents(t, db)
		for _, r := range []lsm.Range{{}, {Start: key(15000)}, {End: key(20)}, {Start: key(9990), End: key(13010)}, lsm.Prefix([]byte("none")), {Start: key(9), End: key(2)}} {
			var want lsm.Estimate
			for _, p := range all.within(r) {
				want.Keys, want.Bytes = want.Keys+1, want.Bytes+int64(len(p.key)+len(p.value))
			}
			got, err := db.Estimate(r)
			require.NoError(t, err)
			if want.Keys < 100 {
				require.Equal(t, want, got)
				continue
			}
			require.InEpsilon(t, want.Keys, got.Keys, 0.35)
			require.InEpsilon(t, want.Bytes, got.Bytes, 0.35)
		}
	}
}
