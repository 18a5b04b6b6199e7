package sstable

import (
	"bytes"
	"fmt"
	"io"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/varve/varve/kv"
)

func TestSampledBlocksStandForTheEntriesOfARange(t *testing.T) {
	const keys = 60_000
	sampleKey := func(i int) []byte { return fmt.Appendf(nil, "%06d", i) }
	var file bytes.Buffer
	w := NewWriter(&file, WriterOptions{ID: 1})
	for i := range keys {
		// The second half has a fifth as many entries in each block.
		require.NoError(t, w.Add(&kv.Entry{Key: sampleKey(i), Value: make([]byte, 100+400*(2*i/keys)), Seq: 1, Kind: kv.Put}))
	}
	_, err := w.Finish()
	require.NoError(t, err)
	r, err := Open(Table{File: bytes.NewReader(file.Bytes()), Size: int64(file.Len())})
	require.NoError(t, err)

	count := func(from, to, n int) (entries float64, blocks int, all bool) {
		start, end := sampleKey(from), sampleKey(to)
		all, err := r.SampleBlocks(start, end, n, func(block []kv.Entry, weight float64) error {
			blocks++
			for _, e := range block {
				if bytes.Compare(e.Key, start) >= 0 && bytes.Compare(e.Key, end) < 0 {
					entries += weight
				}
			}
			return nil
		})
		require.NoError(t, err)
		return entries, blocks, all
	}
	for _, bounds := range [][2]int{{0, keys}, {0, 1}, {777, 778}, {20_000, 40_001}, {keys - 1, keys}, {keys, keys + 9}, {5, 5}} {
		from, to := bounds[0], bounds[1]
		entries, _, all := count(from, to, keys)
		require.True(t, all)
		require.Equal(t, float64(min(to, keys)-from), entries, "keys %d to %d", from, to)
	}

	// The first size draws among index pages, and the second among blocks.
	for _, n := range []int{r.root.count() / 2, 4 * r.root.count()} {
		const rounds = 50
		var sum float64
		for range rounds {
			entries, blocks, all := count(1000, keys, n)
			require.False(t, all)
			require.Equal(t, n, blocks)
			sum += entries
		}
		require.InEpsilon(t, keys-1000, sum/rounds, 0.05)
	}

	_, err = r.SampleBlocks(nil, nil, 5, func([]kv.Entry, float64) error { return io.ErrShortWrite })
	require.ErrorIs(t, err, io.ErrShortWrite)
}
