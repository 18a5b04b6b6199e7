package garbage

import (
	"fmt"
	"io"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/varve/varve/kv"
	"github.com/varve/varve/lsm/internal/tablecache"
	"github.com/varve/varve/manifest"
	"github.com/varve/varve/sstable"
)

// valueBytes is the size of every entry's value in its value file. It dwarfs the entry.
const valueBytes = 1 << 20

// newTally returns the tally of a table that has nothing under it.
func newTally(t *testing.T, notes *Notes) Tally {
	nothingOlder := func(use func([]tablecache.Run)) { use(nil) }
	cache, err := sstable.NewCache(1 << 20)
	require.NoError(t, err)
	t.Cleanup(cache.Close)
	estimator := NewEstimator(cache, new(manifest.Version), notes, nothingOlder)
	return NewTally(estimator, sstable.NewWriter(io.Discard, sstable.WriterOptions{}))
}

func pointer(key string, seq uint64) *kv.Entry {
	return &kv.Entry{Key: []byte(key), Seq: seq, Kind: kv.Pointer}
}

func TestAnOldVersionIsGarbageOnceNoSnapshotLiesBetweenItAndItsReplacement(t *testing.T) {
	notes := new(Notes)
	tally := newTally(t, notes)
	tally.Add(pointer("a", 20), valueBytes, true, 0)
	tally.Add(pointer("a", 10), valueBytes, false, 0) // The version above replaced it at 20.
	tally.Add(pointer("b", 15), valueBytes, true, 30) // A range delete replaced it at 30.
	table := new(manifest.Table)
	tally.Finish(table)

	require.EqualValues(t, 2, table.DeadBytes/valueBytes)
	for snapshot, unpinned := range map[uint64]int64{9: 2, 10: 1, 15: 0, 19: 0, 20: 1, 29: 1, 30: 2} {
		require.Equal(t, unpinned, notes.Unpinned(table, []uint64{snapshot}, 0)/valueBytes, "a snapshot at %d", snapshot)
	}
}

func TestALoneTombstoneIsGarbageOnceNoTransactionIsOlder(t *testing.T) {
	notes := new(Notes)
	tally := newTally(t, notes)
	tally.Add(&kv.Entry{Key: []byte("a"), Seq: 20, Kind: kv.Delete}, 0, true, 0)
	table := &manifest.Table{Properties: kv.Properties{MaxSeq: 20}}
	tally.Finish(table)

	require.Positive(t, table.DeadBytes)
	require.Zero(t, notes.Unpinned(table, []uint64{5}, 19))
	require.Equal(t, table.DeadBytes, notes.Unpinned(table, []uint64{5}, 20))
}

func TestExpiriesAreFewAndNeverCountBytesAsDeadTooEarly(t *testing.T) {
	const entries, firstExpiry = 10_000, 1000
	tally := newTally(t, new(Notes))
	for i := range int64(entries) {
		at := firstExpiry + i*7919%entries // Each time comes once, in a scattered order.
		e := &kv.Entry{Key: fmt.Appendf(nil, "%05d", i), Value: kv.AppendExpiry(nil, at), Seq: 1, Kind: kv.ExpiringPointer}
		tally.Add(e, valueBytes, true, 0)
	}
	table := new(manifest.Table)
	tally.Finish(table)

	require.LessOrEqual(t, len(table.Expiring), 2*storedExpiries)
	require.EqualValues(t, firstExpiry, table.Expiring[0].At)
	var dead int64
	for _, step := range table.Expiring {
		dead += step.Bytes
		require.LessOrEqual(t, dead/valueBytes, step.At-firstExpiry+1)
	}
	require.EqualValues(t, entries, dead/valueBytes)
}

func TestASampleStaysSmallAndKeepsItsTotal(t *testing.T) {
	var sample garbageSample
	for i := range uint64(10_000) {
		sample.add(pinnedBytes{from: i, until: i + 1, bytes: 100})
		require.Less(t, len(sample.parts), maxSampleParts)
	}
	require.EqualValues(t, 10_000*100, sumBytes(sample.parts))
}
