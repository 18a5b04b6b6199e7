package keysort

import (
	"bytes"
	"cmp"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"
)

func TestSortAgreesWithAStableSort(t *testing.T) {
	for seed := range uint64(200) {
		rng := rand.New(rand.NewPCG(seed, 0))
		prefix, letters, longest := make([]byte, rng.IntN(20)), 1+rng.IntN(1<<rng.IntN(9)), 1+rng.IntN(30)
		keys := make([][]byte, rng.IntN(1<<rng.IntN(13)))
		items, want := make([]Item, len(keys)), make([]uint32, len(keys))
		for i, id := range rng.Perm(len(keys)) {
			keys[i] = slices.Clone(prefix[:len(prefix)-rng.IntN(1+len(prefix)/10)])
			for range rng.IntN(longest) {
				keys[i] = append(keys[i], byte(rng.IntN(letters)))
			}
			items[i].ID, want[i] = uint32(id), uint32(i)
		}
		slices.SortFunc(want, func(a, b uint32) int { return cmp.Or(bytes.Compare(keys[a], keys[b]), cmp.Compare(a, b)) })
		scratch := make([]Item, rng.IntN(3)*len(items)/2)
		SortUsing(items, scratch, func(id uint32) []byte { return keys[id] })
		require.True(t, slices.EqualFunc(items, want, func(item Item, id uint32) bool { return item.ID == id }), "seed %d", seed)
	}
}
