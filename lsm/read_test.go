package lsm_test

import (
	"errors"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/varve/varve/internal/testkit/simfs"
	"github.com/varve/varve/lsm"
)

func put(t testing.TB, db *lsm.DB, keys ...string) {
	t.Helper()
	for _, k := range keys {
		require.NoError(t, db.Put([]byte(k), []byte(strings.ToUpper(k))))
	}
}

// keysIn returns the keys of a range, and checks that both directions agree.
func keysIn(t testing.TB, r lsm.Reader, bounds lsm.Range) (keys []string) {
	t.Helper()
	it := r.Iter(bounds)
	var backward []string
	for k := range it.All() {
		keys = append(keys, string(k))
	}
	for k := range it.Backward() {
		backward = append(backward, string(k))
	}
	require.NoError(t, it.Close())
	slices.Reverse(backward)
	require.Equal(t, keys, backward)
	return keys
}

func TestRangesPrefixesAndAfter(t *testing.T) {
	db := inMemory(t)
	put(t, db, "", "a", "a\x00", "a\xff", "a\xff\xff", "b", "\xff", "\xff\xff")
	a, b := []byte("a"), []byte("b")
	for _, c := range []struct {
		lsm.Range
		want []string
	}{
		{lsm.Range{End: a}, []string{""}},
		{lsm.Range{End: []byte{}}, nil},
		{lsm.Range{Start: b, End: a}, nil},
		{lsm.Range{Start: a, End: a}, nil},
		{lsm.Range{Start: a, End: lsm.After(a)}, []string{"a"}},
		{lsm.Range{Start: lsm.After(a), End: lsm.After(b)}, []string{"a\x00", "a\xff", "a\xff\xff", "b"}},
		{lsm.Prefix([]byte("a\xff")), []string{"a\xff", "a\xff\xff"}},
		{lsm.Prefix([]byte("\xff")), []string{"\xff", "\xff\xff"}},
		{lsm.Prefix(nil), keysIn(t, db, lsm.Range{})},
	} {
		require.Equal(t, c.want, keysIn(t, db, c.Range), "%q", c.Range)
	}
	roomy := []byte("ab")
	_, _ = lsm.After(roomy[:1]), lsm.Prefix(roomy[:1])
	require.Equal(t, "ab", string(roomy))
}

func TestAnIteratorTurnsRoundAcrossDeletedAndOverwrittenKeys(t *testing.T) {
	db := inMemory(t)
	put(t, db, "a", "b", "c", "d", "e", "f")
	flush(t, db)
	put(t, db, "c", "e")
	require.NoError(t, db.Delete([]byte("d")))
	it := db.Iter(lsm.Range{Start: []byte("b"), End: []byte("f")})
	put(t, db, "d") // too late to be seen
	var trail string
	for _, move := range []func() bool{
		it.Prev, it.Prev, it.Next, it.Next, it.Next, it.Prev, it.Prev, it.Prev, it.Prev, it.Prev, it.Next,
		func() bool { return it.SeekGE(nil) }, func() bool { return it.SeekLT([]byte("z")) },
		func() bool { return it.SeekLT(it.Key()) },
	} {
		if trail += "."; move() {
			trail = trail[:len(trail)-1] + string(it.Key())
		}
	}
	require.Equal(t, "ece..ecb..bbec", trail)
	require.NoError(t, it.Close())
	require.NoError(t, it.Close())
	require.False(t, it.First())
	require.Nil(t, it.Key())
}

func TestAppendValueAppendsOrLeavesDstAlone(t *testing.T) {
	db := inMemory(t)
	put(t, db, "a")
	dst, err := db.AppendValue([]byte("dst"), []byte("a"))
	require.NoError(t, err)
	dst, err = db.AppendValue(dst, []byte("b"))
	require.ErrorIs(t, err, lsm.ErrNotFound)
	require.Equal(t, "dstA", string(dst))
}

func TestViewSeesOneMomentAndEndsWithItsFunction(t *testing.T) {
	db, failure := inMemory(t), errors.New("the function's own")
	put(t, db, "a")
	var kept lsm.Reader
	require.Equal(t, failure, db.View(func(r lsm.Reader) error {
		put(t, db, "b")
		require.NoError(t, db.Delete([]byte("a")))
		compact(t, db)
		kept = r
		requireValue(t, r, "a", "A")
		requireAbsent(t, r, "b")
		return failure
	}))
	requireEnded(t, kept)
}

func TestAStoreBeyondMemoryIsReadWithoutMappings(t *testing.T) {
	sim := simfs.New()
	db := open(t, storeDir, onSim(sim, lsm.SyncNever))
	fill(t, db, 0, 5000, 100)
	compact(t, db)
	require.NoError(t, db.Close())
	for _, mapped := range []bool{true, false} {
		open := opener(lsm.OpenUnmapped)
		if mapped {
			open = lsm.Open
		}
		db, calls := open.must(t, storeDir, onSim(sim, lsm.SyncNever)), map[string]int{}
		sim.SetHooks(simfs.Hooks{After: func(op simfs.Op) { calls[op.Kind]++ }})
		requireContents(t, filled(0, 5000, 100), db)
		sim.SetHooks(simfs.Hooks{})
		require.Equal(t, mapped, calls["map"] > 0)
		require.Equal(t, mapped, calls["read"] == 0)
		require.Less(t, calls["read"], 5000/18/4, "a scan reads ahead") // eighteen entries fill a block
		require.NoError(t, db.Close())
	}
}
