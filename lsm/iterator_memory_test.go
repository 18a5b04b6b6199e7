package lsm_test

import (
	"runtime"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/varve/varve/internal/testkit/simfs"
	"github.com/varve/varve/lsm"
)

func liveHeapBytes() int64 {
	runtime.GC()
	var stats runtime.MemStats
	runtime.ReadMemStats(&stats)
	return int64(stats.HeapAlloc)
}

func TestManyIteratorsOverManyRunsHoldLittleEach(t *testing.T) {
	const runs, keys, iterators, steps = 7, 7000, 400, 20
	opts := lsm.Options{InMemory: true, MemoryBudget: 4 << 20, Compression: lsm.CompressionZstd}
	db := opener(lsm.OpenNeverIdle).must(t, "", opts)
	defer db.HoldCompactions()()
	for run := range runs {
		for i := run; i < keys; i += runs {
			require.NoError(t, db.Put(key(i), value(i, 20)))
		}
		flush(t, db)
	}

	before := liveHeapBytes()
	open := make([]*lsm.Iterator, iterators)
	for i := range open {
		open[i] = db.Iter(lsm.Range{Start: key(10 * i)})
		for range steps {
			require.True(t, open[i].Next())
		}
	}
	require.Less(t, (liveHeapBytes()-before)/iterators, int64(64<<10))
	for i, it := range open {
		require.Equal(t, key(10*i+steps-1), it.Key())
		require.Equal(t, value(10*i+steps-1, 20), it.Value())
		require.NoError(t, it.Close())
	}
}

func TestAFrugalIteratorYieldsAllThatComesBeforeAFailedRead(t *testing.T) {
	const keys = 200
	sim := simfs.New()
	db := open(t, storeDir, onSim(sim, lsm.SyncNever))
	fill(t, db, 0, keys, 100)
	compact(t, db)
	require.NoError(t, db.Close())
	table := largest(sim, ".sst")
	flipBit(sim, table, len(sim.Files()[table])/2)

	var seen []state
	for _, open := range []opener{lsm.Open, lsm.OpenWithFrugalIterators} {
		got, err := scan(open.must(t, storeDir, onSim(sim.Kill(), lsm.SyncNever)))
		require.Equal(t, table, requireCorrupt(t, err).File)
		seen = append(seen, got)
	}
	require.NotEmpty(t, seen[0])
	require.Equal(t, seen[0], seen[1])
}

func TestManyIteratorsOverLongKeysHoldAFewKeysEach(t *testing.T) {
	const keys, keyBytes, iterators = 40, 32 << 10, 200
	db := opener(lsm.OpenNeverIdle).must(t, "", lsm.Options{InMemory: true, MemoryBudget: 4 << 20})
	longKey := func(i int) []byte { return append(make([]byte, keyBytes), key(i)...) }
	for i := range keys {
		require.NoError(t, db.Put(longKey(i), nil))
	}
	compact(t, db)

	before := liveHeapBytes()
	open := make([]*lsm.Iterator, iterators)
	for i := range open {
		open[i] = db.Iter(lsm.Range{})
		require.True(t, open[i].First())
	}
	require.Less(t, (liveHeapBytes()-before)/iterators, int64(64<<10+keyBytes))
	for _, it := range open {
		require.Equal(t, longKey(0), it.Key())
		require.NoError(t, it.Close())
	}
}
