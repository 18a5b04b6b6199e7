package lsm_test

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/varve/varve/lsm"
)

// keyDifferingAtTheEnds returns a key of which all but four bytes at each end are
// filler. So many keys in a row have the same head.
func keyDifferingAtTheEnds(filler []byte, sameHead, i int) []byte {
	k := bytes.Clone(filler)
	binary.BigEndian.PutUint32(k, uint32(i/sameHead))
	binary.BigEndian.PutUint32(k[len(k)-4:], uint32(i))
	return k
}

func TestAGetOfALongKeyReadsLittleAndItsIndexStaysSmall(t *testing.T) {
	const budget, gets = 16 << 20, 300
	for n, c := range []struct {
		keys, keyBytes, sameHead int
		compressible             bool
	}{
		{keys: 20000, keyBytes: 4000, sameHead: 100, compressible: true},
		{keys: 6000, keyBytes: 4000, sameHead: 2},
		{keys: 6000, keyBytes: 4000, sameHead: 19},
		{keys: 20000, keyBytes: 700, sameHead: 50, compressible: true},
		{keys: 500, keyBytes: 60 << 10, sameHead: 9, compressible: true},
		{keys: 200, keyBytes: 64 << 10, sameHead: 1},
		{keys: 200, keyBytes: 64 << 10, sameHead: 200},
	} {
		t.Run(fmt.Sprintf("%+v", c), func(t *testing.T) {
			if testing.Short() {
				if n > 0 {
					t.Skip("one shape is enough for -short")
				}
				c.keys /= 10
			}
			filler := value(0, c.keyBytes)
			if c.compressible {
				clear(filler)
			}
			dir, opts := t.TempDir(), lsm.Options{MemoryBudget: budget, Sync: lsm.SyncNever}
			db := open(t, dir, opts)
			for _, i := range rand.New(rand.NewPCG(1, 1)).Perm(c.keys) {
				require.NoError(t, db.Put(keyDifferingAtTheEnds(filler, c.sameHead, i), key(i)))
			}
			compact(t, db)
			require.NoError(t, db.Close())

			db = open(t, dir, opts)
			for n := range gets {
				i := n * 7919 % c.keys
				requireValue(t, db, string(keyDifferingAtTheEnds(filler, c.sameHead, i)), string(key(i)))
			}
			s := db.Stats()
			require.Less(t, s.ReadBytes/gets, int64(max(64<<10, 8*c.keyBytes)))
			require.LessOrEqual(t, s.IndexBytes, int64(budget/32))
		})
	}
}
