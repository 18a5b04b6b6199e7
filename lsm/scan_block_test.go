package lsm_test

import (
	"maps"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/varve/varve/lsm"
)

// layered fills a store with ever sparser layers of puts and deletes, so that long
// stretches of one table are broken by each kind of entry.
func layered(t *testing.T, rng *rand.Rand, keys int) (*lsm.DB, map[int]string) {
	db, want := inMemory(t), map[int]string{}
	for layer, count := range []int{2 * keys, keys / 10, keys / 40, keys / 100} {
		flush(t, db)
		for range count {
			if i := rng.IntN(keys); rng.IntN(8) == 0 {
				require.NoError(t, db.Delete(key(i)))
				delete(want, i)
			} else {
				v := value(i+layer, 20+2000*(rng.IntN(50)/49)) // a few lie apart
				require.NoError(t, db.Put(key(i), v))
				want[i] = string(v)
			}
		}
	}
	return db, want
}

func TestLongWalksThatTurnRoundMeetEveryKeyInOrder(t *testing.T) {
	const keys = 4000
	rng := rand.New(rand.NewPCG(1, 2))
	db, want := layered(t, rng, keys)
	all := slices.Sorted(maps.Keys(want))
	for range 100 {
		low := rng.IntN(len(all) - 300)
		in := all[low : low+1+rng.IntN(299)]
		it := db.Iter(lsm.Range{Start: key(in[0]), End: key(all[low+len(in)])})
		at, step := -1, 1
		for range 1000 {
			var ok bool
			switch n := rng.IntN(200); {
			case n == 0:
				at = rng.IntN(len(in))
				ok = it.SeekGE(key(in[at]))
			case step > 0:
				at, ok = min(at+1, len(in)), it.Next()
			default:
				at, ok = max(at-1, -1), it.Prev()
			}
			require.Equal(t, at >= 0 && at < len(in), ok)
			if ok {
				require.Equal(t, key(in[at]), it.Key())
				require.Equal(t, want[in[at]], string(it.Value()))
			}
			if rng.IntN(30) == 0 {
				step = -step
			}
		}
		require.NoError(t, it.Close())
	}
}
