package lsm_test

import (
	"math/rand/v2"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/varve/varve/lsm"
)

// A scan copies a memtable's entries a window at a time. Long values and the end of the
// memtable cut a window short, and a turn may come anywhere in one.
func TestWalksOfAMemtableGiveWholeValuesWhereverTheyTurn(t *testing.T) {
	const keys = 600
	rng := rand.New(rand.NewPCG(1, 2))
	db, values := inMemory(t), make([][]byte, keys)
	for _, i := range rng.Perm(keys) {
		values[i] = value(i, 20)
		if rng.IntN(25) == 0 {
			values[i] = value(i, 500)
		}
		require.NoError(t, db.Put(key(i), values[i]))
	}
	it := db.Iter(lsm.Range{})
	defer func() { require.NoError(t, it.Close()) }()
	for range 100 {
		at := rng.IntN(keys)
		ok := it.SeekGE(key(at))
		for _, step := range []int{1, -1, 1} {
			for left := rng.IntN(150); left > 0 && at+step >= 0 && at+step < keys; left-- {
				at += step
				if step > 0 {
					ok = it.Next()
				} else {
					ok = it.Prev()
				}
				require.True(t, ok)
				require.Equal(t, key(at), it.Key())
				require.Equal(t, values[at], it.Value())
			}
		}
		require.True(t, ok)
		require.Equal(t, at < keys-1, it.Next())
	}
}
