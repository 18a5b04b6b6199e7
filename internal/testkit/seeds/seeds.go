// Package seeds runs random tests so that any failure can be replayed.
package seeds

import (
	"fmt"
	"math/rand/v2"
	"testing"
)

// Each runs test with each of n seeds, in subtests that are named for them.
func Each(t *testing.T, n uint64, test func(*testing.T, *rand.Rand)) {
	for seed := range n {
		t.Run(fmt.Sprint("seed=", seed), func(t *testing.T) { test(t, rand.New(rand.NewPCG(seed, 0))) })
	}
}

// Pick returns one of some choices.
func Pick[T any](rng *rand.Rand, choices ...T) T { return choices[rng.IntN(len(choices))] }
