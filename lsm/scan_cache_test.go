package lsm_test

import (
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/varve/varve/internal/testkit/simfs"
	"github.com/varve/varve/lsm"
)

// storeInTables returns a store with a small budget that has just been opened, and has n
// keys in its tables.
func storeInTables(t *testing.T, n int) *lsm.DB {
	opts := onSim(simfs.New(), lsm.SyncNever)
	opts.MemoryBudget = 4 << 20
	db := open(t, storeDir, opts)
	fill(t, db, 0, n, 100)
	compact(t, db)
	require.NoError(t, db.Close())
	opts.ReadOnly = true // Nothing in the background reads a table.
	return open(t, storeDir, opts)
}

func TestAStoreThatFitsTheCacheEntersItOnceItIsScannedAgain(t *testing.T) {
	db := storeInTables(t, 5000)
	requireContents(t, filled(0, 5000, 100), db)
	require.Less(t, db.Stats().CacheBytes, int64(200<<10), "one scan takes no memory")
	requireContents(t, filled(0, 5000, 100), db)
	before := db.Stats().ReadBytes
	requireContents(t, filled(0, 5000, 100), db)
	require.Equal(t, 5000, take(t, db, lsm.Range{}, 5001, true))
	require.Equal(t, before, db.Stats().ReadBytes)
}

func TestAScanOfALargerStoreLeavesTheCacheToGets(t *testing.T) {
	const n = 40_000
	db := storeInTables(t, n)
	requireValue(t, db, string(key(n/2)), string(value(n/2, 100)))
	for range 3 {
		require.Equal(t, n, take(t, db, lsm.Range{}, n+1, false))
	}
	stats := db.Stats()
	require.Less(t, stats.CacheBytes, int64(512<<10))
	requireValue(t, db, string(key(n/2)), string(value(n/2, 100)))
	require.Equal(t, stats.ReadBytes, db.Stats().ReadBytes)
}
