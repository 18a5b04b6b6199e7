package memtable

import (
	"encoding/binary"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/varve/varve/bloom"
	"github.com/varve/varve/kv"
)

func TestReadersFindEveryKeyWhileTheIndexGrows(t *testing.T) {
	const keys = 40_000
	table, err := New(Options{Bytes: 32 << 20})
	require.NoError(t, err)
	defer table.Free()
	require.Len(t, table.index.Load().slots, firstIndexSlots)
	keyOf := func(i uint64) []byte { return binary.BigEndian.AppendUint64(nil, i) }
	has := func(i uint64) bool { return table.Find(keyOf(i), bloom.Sum(keyOf(i)), i, new(kv.Entry)) }

	var added, missed atomic.Uint64
	var reader sync.WaitGroup
	reader.Go(func() {
		for n := uint64(0); n < keys; n = added.Load() {
			if n > 0 && (!has(n) || !has(1+rand.Uint64N(n))) {
				missed.Add(1)
			}
		}
	})
	for i := uint64(1); i <= keys; i++ {
		table.Fits(Load{Entries: 1, Bytes: 8})
		table.Add(&kv.Entry{Key: keyOf(i), Seq: i, Kind: kv.Put})
		added.Store(i)
	}
	reader.Wait()
	require.Zero(t, missed.Load())
	require.Same(t, &table.fullIndex, table.index.Load())
	for i := uint64(1); i <= keys; i++ {
		require.True(t, has(i), "key %d", i)
	}
}

func TestAGetBetweenTheFirstKeysFilterBitsAndItsNodeFindsNothing(t *testing.T) {
	table, err := New(Options{})
	require.NoError(t, err)
	key := []byte("first")
	word, mask := table.index.Load().filterBits(bloom.Sum(key))
	word.Or(mask)
	require.False(t, table.Get(key, bloom.Sum(key), kv.MaxSeq, new(kv.Entry)))
}
