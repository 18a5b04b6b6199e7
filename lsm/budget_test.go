package lsm_test

import (
	"fmt"
	"math/bits"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/varve/varve/internal/testkit/simfs"
	"github.com/varve/varve/lsm"
)

// promisedBytes is the most anonymous memory that a process with a budget may take.
func promisedBytes(budget int64) int64 { return budget*5/4 + 32<<20 }

func TestABudgetIsLoweredToFitAContainerAndThatIsLogged(t *testing.T) {
	for _, c := range []struct {
		limit, requested, want int64
		level                  string
	}{
		{limit: 128 << 20, want: 64 << 20, level: "INFO"},
		{limit: 128 << 20, requested: 256 << 20, want: 72 << 20, level: "WARN"},
		{limit: 128 << 20, requested: 70 << 20, want: 70 << 20},
		{limit: 48 << 20, want: 12 << 20, level: "INFO"},
		{limit: 1 << 30, want: 256 << 20},
	} {
		var log logbook
		db := opener(lsm.OpenInContainer(c.limit)).must(t, "", lsm.Options{InMemory: true, MemoryBudget: c.requested, Logger: log.logger()})
		require.Equal(t, c.want, db.BudgetInForce())
		require.LessOrEqual(t, promisedBytes(c.want), c.limit)
		if c.level == "" {
			require.NotContains(t, log.String(), "budget")
		} else {
			require.Regexp(t, fmt.Sprintf("level=%s .* budget=%d ", c.level, c.want), log.String())
		}
	}
}

func TestStoresShareTheirContainerAsTheyOpenAndClose(t *testing.T) {
	if testing.Short() {
		t.Skip("it fills a cache several times")
	}
	const limit, keys = 72 << 20, 12_000
	inContainer := opener(lsm.OpenInContainer(limit))
	openStore := func(budget int64) *lsm.DB {
		return inContainer.must(t, storeDir, lsm.Options{FS: simfs.New(), Sync: lsm.SyncNever, MemoryBudget: budget})
	}
	readAll := func(db *lsm.DB) {
		for i := range keys {
			_, err := db.Get(key(i))
			require.NoError(t, err)
		}
	}
	first := openStore(0)
	alone := first.BudgetInForce()
	fill(t, first, 0, keys, 600)
	compact(t, first)
	readAll(first)
	fullCache := first.Stats().CacheBytes

	others := []*lsm.DB{openStore(4 << 20), openStore(0), openStore(0), openStore(1 << 30)}
	total := first.BudgetInForce()
	for _, db := range others {
		total += db.BudgetInForce()
	}
	require.LessOrEqual(t, promisedBytes(total), int64(limit))
	require.EqualValues(t, 4<<20, others[0].BudgetInForce())
	require.InDelta(t, first.BudgetInForce(), others[3].BudgetInForce(), 1)
	require.Less(t, first.Stats().CacheBytes, fullCache/2, "an idle store gives its cache back")

	for _, db := range []*lsm.DB{others[3], first} {
		fill(t, db, 0, keys, 600)
		readAll(db)
		s := db.Stats()
		require.LessOrEqual(t, s.MemtableBytes+s.CacheBytes+s.IndexBytes, db.BudgetInForce())
	}

	for _, db := range others {
		require.NoError(t, db.Close())
	}
	require.Equal(t, alone, first.BudgetInForce())
	compact(t, first)
	readAll(first)
	require.GreaterOrEqual(t, first.Stats().CacheBytes, fullCache)
}

func TestALargeBudgetIsHonoured(t *testing.T) {
	if bits.UintSize == 32 {
		t.Skip("the address space is too small")
	}
	for _, budget := range []int64{16 << 30, 64 << 30} {
		db := opener(lsm.OpenWithCores(2)).must(t, "", lsm.Options{InMemory: true, MemoryBudget: budget})
		require.Equal(t, budget, db.BudgetInForce())
		put(t, db, "a")
		flush(t, db)
		requireValue(t, db, "a", "A")
		require.NoError(t, db.Close())
	}
}
