package batch

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/varve/varve/kv"
)

func TestASortedBatchHasTheEffectOfTheBatch(t *testing.T) {
	const keys, seq = 30, 7
	name := func(i int) []byte { return fmt.Appendf(nil, "%02d", i) }
	for seed := range uint64(200) {
		rng := rand.New(rand.NewPCG(seed, 0))
		before := map[string]string{}
		for i := range keys {
			before[string(name(i))] = "old"
		}
		var b Batch
		want := maps.Clone(before)
		for op := range 1 + rng.IntN(60) {
			switch i := rng.IntN(keys); rng.IntN(8) {
			case 0, 1:
				b.Add(kv.Delete, name(i), nil)
				delete(want, string(name(i)))
			default:
				b.Add(kv.Put, name(i), name(op))
				want[string(name(i))] = string(name(op))
			}
		}

		sorted, err := b.Sort()
		require.NoError(t, err)
		got := before
		var order []string
		require.NoError(t, sorted.EachKey(seq, func(e *kv.Entry) error {
			order = append(order, string(e.Key))
			if e.Kind == kv.Delete {
				delete(got, string(e.Key))
			} else {
				got[string(e.Key)] = string(e.Value)
			}
			return nil
		}))
		sorted.Free()
		require.Equal(t, want, got, "seed %d", seed)
		require.Equal(t, slices.Compact(slices.Sorted(slices.Values(order))), order, "seed %d", seed)
	}
}
