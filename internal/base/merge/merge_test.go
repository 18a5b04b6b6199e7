package merge

import (
	"bytes"
	"cmp"
	"errors"
	"math/rand/v2"
	"slices"
	"sort"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/varve/varve/internal/testkit/seeds"
	"github.com/varve/varve/kv"
)

// entry returns a version whose value says which child holds it.
func entry(key string, seq uint64, child int) kv.Entry {
	return kv.Entry{Key: []byte(key), Value: []byte{byte(child)}, Seq: seq, Kind: []kv.Kind{kv.Delete, kv.Put}[seq%2]}
}

// There are enough keys for more than fewChildren children each to be on its own.
var keys = append([]string{"", "\x00", "a", "a\x00", "a\x00\x00", "ab", "\xff"}, strings.Split("bcdefghijklmnopqrstu", "")...)

var widths = []int{0, 1, 2, 3, 4, 6, fewChildren + 1, 30}

var errBroken = errors.New("broken child")

// A sliceCursor is both a child and the model. It keeps an entry no longer than
// kv.Cursor promises, and panics if it is stepped while not on one.
type sliceCursor struct {
	entries []kv.Entry
	failIn  int // moves; it recovers afterwards, as after a passing I/O error
	at      int
	current *kv.Entry
	err     error
}

func (c *sliceCursor) moveTo(i int) *kv.Entry {
	if c.current != nil {
		clear(c.current.Key)
		*c.current = kv.Entry{}
	}
	c.at, c.current, c.err = i, nil, nil
	if c.failIn--; c.failIn == 0 {
		c.err = errBroken
	} else if i >= 0 && i < len(c.entries) {
		c.current = new(c.entries[i])
		c.current.Key = bytes.Clone(c.current.Key)
	}
	return c.current
}

func (c *sliceCursor) step(by int) *kv.Entry {
	if c.current == nil {
		panic("a step from no entry")
	}
	return c.moveTo(c.at + by)
}

func (c *sliceCursor) search(key []byte) int {
	return sort.Search(len(c.entries), func(i int) bool { return bytes.Compare(c.entries[i].Key, key) >= 0 })
}

func (c *sliceCursor) SeekGE(key []byte) *kv.Entry { return c.moveTo(c.search(key)) }
func (c *sliceCursor) SeekLT(key []byte) *kv.Entry { return c.moveTo(c.search(key) - 1) }
func (c *sliceCursor) Last() *kv.Entry             { return c.moveTo(len(c.entries) - 1) }
func (c *sliceCursor) Next() *kv.Entry             { return c.step(1) }
func (c *sliceCursor) Prev() *kv.Entry             { return c.step(-1) }
func (c *sliceCursor) Err() error                  { return c.err }

// deal returns n children, and a cursor over what a merge at seq should yield.
func deal(rng *rand.Rand, n int, seq uint64) (children []kv.Cursor, model *sliceCursor) {
	model, seqs := new(sliceCursor), rng.Perm(3*n*len(keys))
	inOrder := func(a, b kv.Entry) int { return cmp.Or(bytes.Compare(a.Key, b.Key), cmp.Compare(b.Seq, a.Seq)) }
	taken := map[string]bool{}
	for i := range n {
		child, density := new(sliceCursor), rng.IntN(5)
		for _, key := range keys {
			for versions := 0; rng.IntN(4) < density && (versions == 0 || seq == kv.AllVersions && versions < 3); versions++ {
				e := entry(key, uint64(seqs[0]+1), i)
				if child.entries, seqs = append(child.entries, e), seqs[1:]; seq == kv.AllVersions || !taken[key] {
					model.entries, taken[key] = append(model.entries, e), true
				}
			}
		}
		slices.SortFunc(child.entries, inOrder)
		children = append(children, child)
	}
	slices.SortFunc(model.entries, inOrder)
	return children, model
}

// randomMove returns a move that is allowed from where model is.
func randomMove(rng *rand.Rand, model *sliceCursor) func(kv.Cursor) *kv.Entry {
	key := []byte(keys[rng.IntN(len(keys))])
	moves := []func(kv.Cursor) *kv.Entry{
		func(c kv.Cursor) *kv.Entry { return c.SeekGE(key) },
		func(c kv.Cursor) *kv.Entry { return c.SeekLT(key) },
		kv.Cursor.Last,
	}
	if model.current != nil && rng.IntN(5) > 0 {
		moves = []func(kv.Cursor) *kv.Entry{kv.Cursor.Next, kv.Cursor.Prev}
	}
	return moves[rng.IntN(len(moves))]
}

func TestPlaceholdersHideNothingAndRepeatNothing(t *testing.T) {
	seeds.Each(t, 30, func(t *testing.T, rng *rand.Rand) {
		var c Cursor
		for _, n := range widths {
			children, model := deal(rng, n, kv.MaxSeq)
			for _, child := range children {
				child := child.(*sliceCursor)
				for range len(keys) {
					child.entries = append(child.entries, Placeholder([]byte(seeds.Pick(rng, keys...))))
				}
				// A placeholder may come before or after the real entry of its key.
				rng.Shuffle(len(child.entries), func(i, j int) { child.entries[i], child.entries[j] = child.entries[j], child.entries[i] })
				slices.SortStableFunc(child.entries, func(a, b kv.Entry) int { return bytes.Compare(a.Key, b.Key) })
			}
			c.Reset(children, kv.MaxSeq)
			for step := range 60 {
				move := randomMove(rng, model)
				got := move(&c)
				for got != nil && IsPlaceholder(got) {
					if c.backward {
						got = c.Prev()
					} else {
						got = c.Next()
					}
				}
				require.Equal(t, move(model), got, "%d children, step %d", n, step)
			}
		}
	})
}

func TestTheEarliestChildWithAKeyWinsInBothDirections(t *testing.T) {
	seeds.Each(t, 30, func(t *testing.T, rng *rand.Rand) {
		var c Cursor
		for _, n := range widths {
			children, model := deal(rng, n, kv.MaxSeq)
			c.Reset(children, kv.MaxSeq)
			for step := range 60 {
				move := randomMove(rng, model)
				want := move(model)
				require.Equal(t, want, move(&c), "%d children, step %d", n, step)
				if want != nil {
					require.Equal(t, int(want.Value[0]), c.Child())
				}
			}
			require.NoError(t, c.Err())
		}
	})
}

func TestAllVersionsComeThroughNewestFirst(t *testing.T) {
	seeds.Each(t, 50, func(t *testing.T, rng *rand.Rand) {
		children, model := deal(rng, widths[rng.IntN(len(widths))], kv.AllVersions)
		var c Cursor
		c.Reset(children, kv.AllVersions)
		for _, start := range [][]byte{[]byte(keys[rng.IntN(len(keys))]), nil} {
			require.Equal(t, model.SeekGE(start), c.SeekGE(start))
			for model.current != nil {
				require.Equal(t, model.Next(), c.Next())
			}
		}
		require.NoError(t, c.Err())
	})
}

func TestOfTwoCopiesOfAWriteTheTombstoneComesSecond(t *testing.T) {
	copies := []kv.Entry{{Key: []byte("a"), Seq: 1, Kind: kv.Put}, {Key: []byte("a"), Seq: 1, Kind: kv.Delete}}
	for first := range copies {
		var c Cursor
		c.Reset([]kv.Cursor{&sliceCursor{entries: copies[first:][:1]}, &sliceCursor{entries: copies[1-first:][:1]}}, kv.AllVersions)
		require.Equal(t, &copies[0], c.SeekGE(nil))
		require.Equal(t, &copies[1], c.Next())
	}
}

func TestSkipTakesOnlyTheLaterChildrenOutOfARange(t *testing.T) {
	seeds.Each(t, 200, func(t *testing.T, rng *rand.Rand) {
		children, model := deal(rng, widths[rng.IntN(len(widths))], kv.MaxSeq)
		var c Cursor
		c.Reset(children, kv.MaxSeq)
		backward, step := rng.IntN(2) == 0, kv.Cursor.Next
		want, got := model.SeekGE(nil), c.SeekGE(nil)
		if backward {
			want, got, step = model.Last(), c.Last(), kv.Cursor.Prev
		}
		for require.Equal(t, want, got); want != nil; require.Equal(t, want, got) {
			if rng.IntN(3) > 0 {
				want, got = step(model), step(&c)
				continue
			}
			at, first := bytes.Clone(want.Key), rng.IntN(len(children)+1)
			start, end := min(keys[rng.IntN(len(keys))], string(at)), []byte(max(keys[rng.IntN(len(keys))], string(kv.After(at))))
			if rng.IntN(8) == 0 {
				end = nil
			}
			model.entries = slices.DeleteFunc(model.entries, func(e kv.Entry) bool {
				return int(e.Value[0]) >= first && string(e.Key) >= start && kv.Below(e.Key, end)
			})
			if want, got = model.SeekGE(at), c.Skip(first, []byte(start), end); backward {
				want = model.SeekLT(kv.After(at))
			}
		}
		require.NoError(t, c.Err())
	})
}

func TestAChildsErrorDuringSkipEndsTheCursor(t *testing.T) {
	child := func(key string, failIn int) kv.Cursor {
		return &sliceCursor{entries: []kv.Entry{entry(key, 1, 0), entry("z", 1, 0)}, failIn: failIn}
	}
	var c Cursor
	c.Reset([]kv.Cursor{child("a", 0), child("b", 2), child("c", 0)}, kv.MaxSeq)
	require.NotNil(t, c.SeekGE(nil))
	require.Nil(t, c.Skip(1, []byte("a"), []byte("d")))
	require.ErrorIs(t, c.Err(), errBroken)
}

func TestAChildsErrorEndsTheCursorUntilReset(t *testing.T) {
	seeds.Each(t, 100, func(t *testing.T, rng *rand.Rand) {
		children, model := deal(rng, 1+rng.IntN(5), kv.MaxSeq)
		broken := children[rng.IntN(len(children))].(*sliceCursor)
		broken.failIn = 1 + rng.IntN(20)
		var c Cursor
		c.Reset(children, kv.MaxSeq)
		for broken.failIn > 0 {
			move := randomMove(rng, model)
			want, got := move(model), move(&c)
			if broken.failIn <= 0 {
				want = nil
			}
			require.Equal(t, want, got)
		}
		require.Nil(t, c.SeekGE(nil))
		require.Nil(t, c.Last())
		require.ErrorIs(t, c.Err(), errBroken)

		c.Reset(children, kv.MaxSeq)
		require.Equal(t, model.Last(), c.Last())
		require.NoError(t, c.Err())
	})
}
