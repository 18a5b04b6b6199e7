package sstable

import (
	"bytes"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/varve/varve/internal/frame"
)

func TestAnIndexIsSearchedAsASortedSliceIs(t *testing.T) {
	rng := rand.New(rand.NewPCG(3, 3))
	// So few different bytes give many separators with the same head.
	randomKey := func() (key []byte) {
		for range rng.IntN(8) {
			key = append(key, []byte{0, 1, 0xff}[rng.IntN(3)])
		}
		return key
	}
	for n := range maxPageRecords {
		separators := make([][]byte, n)
		for i := range separators {
			separators[i] = randomKey()
		}
		slices.SortFunc(separators, bytes.Compare)
		var builder indexBuilder
		for _, s := range separators {
			builder.add(s, frame.Extent{})
		}
		x := builder.finish()
		for range 100 {
			key := randomKey()
			want, _ := slices.BinarySearchFunc(separators, key, bytes.Compare)
			require.Equal(t, want, x.searchPage(key), "%x in %x", key, separators)
		}
	}
}
