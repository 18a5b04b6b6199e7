package txn

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/varve/varve/internal/base/merge"
	"github.com/varve/varve/internal/format/batch"
	"github.com/varve/varve/internal/testkit/seeds"
	"github.com/varve/varve/kv"
)

var keys = []string{"", "\x00", "a", "a\x00", "a\x00\x00", "ab", "b", "c", "d", "e", "f", "g", "h", "i", "j", "\xff"}

// bound returns the ith key or, after the last, no bound.
func bound(i int) []byte {
	if i >= len(keys) {
		return nil
	}
	return []byte(keys[i])
}

// addRandomWrite returns the write that it adds to b, and the keys that it reaches.
func addRandomWrite(rng *rand.Rand, b *batch.Batch) (e kv.Entry, reached []string) {
	start := rng.IntN(len(keys))
	end := start + 1
	e = kv.Entry{Key: bound(start), Value: fmt.Append(nil, "the value ", b.Entries), Seq: uint64(b.Entries + 1)}
	switch e.Kind = []kv.Kind{kv.Delete, kv.Put, kv.ExpiringPut, kv.DeleteRange}[rng.IntN(4)]; e.Kind {
	case kv.Delete:
		e.Value = nil
	case kv.DeleteRange:
		end = min(end+rng.IntN(3), len(keys))
		e.Value = bound(end)
	}
	b.Add(e.Kind, e.Key, e.Value)
	return e, keys[start:end]
}

func describe(e *kv.Entry) string {
	if e == nil {
		return ""
	}
	return fmt.Sprintf("%q: kind %d at %d, %q", e.Key, e.Kind, e.Seq, e.Value)
}

// A walker is a cursor, what it must yield, and where it is in that.
type walker struct {
	kv.Cursor
	want map[string]string
	at   int
}

func (w *walker) move(t *testing.T, rng *rand.Rand) {
	order, key := slices.Sorted(maps.Keys(w.want)), keys[rng.IntN(len(keys))]
	sought, _ := slices.BinarySearch(order, key)
	var e *kv.Entry
	onward := w.Prev
	switch n, on := rng.IntN(8), w.at >= 0 && w.at < len(order); {
	case on && n > 2 && n%2 == 0:
		e, w.at, onward = w.Next(), w.at+1, w.Next
	case on && n > 2:
		e, w.at = w.Prev(), w.at-1
	case n%3 == 0:
		e, w.at, onward = w.SeekGE([]byte(key)), sought, w.Next
	case n%3 == 1:
		e, w.at = w.SeekLT([]byte(key)), sought-1
	default:
		e, w.at = w.Last(), len(order)-1
	}
	for e != nil && merge.IsPlaceholder(e) {
		require.NotContains(t, w.want, string(e.Key))
		e = onward()
	}
	if w.at < 0 || w.at >= len(order) {
		require.Nil(t, e)
	} else {
		require.Equal(t, w.want[order[w.at]], describe(e))
	}
}

func TestIndexReadsTheLastWriteAndACursorThoseBeforeIt(t *testing.T) {
	seeds.Each(t, 50, func(t *testing.T, rng *rand.Rand) {
		var b batch.Batch
		var x Index
		defer x.Release() // to the next seed, which must find it empty
		last, points, deleted := map[string]string{}, map[string]string{}, map[string]uint64{}
		var walkers []*walker
		var own kv.Entry
		unindexed := State{Writes: &b} // until it has many writes
		for range 20 {
			for range rng.IntN(4) {
				e, reached := addRandomWrite(rng, &b)
				if e.Kind != kv.DeleteRange {
					last[reached[0]], points[reached[0]] = describe(&e), describe(&e)
					continue
				}
				for _, key := range reached {
					last[key], deleted[key] = describe(&kv.Entry{Seq: e.Seq, Kind: kv.Delete}), e.Seq
				}
			}
			require.Equal(t, uint64(b.Entries), x.Update(&b))
			require.Equal(t, b.Spans == 0, x.Spans() == nil)
			for _, key := range keys {
				e := new(kv.Entry)
				if !x.Get([]byte(key), e) {
					e = nil
				}
				require.Equal(t, last[key], describe(e))
				if !unindexed.LastWrite([]byte(key), &own) {
					require.Nil(t, e)
				} else {
					require.Equal(t, last[key], describe(&own))
				}
				if b.Spans > 0 {
					c, _ := x.Spans().Cover([]byte(key), kv.MaxSeq)
					require.Equal(t, deleted[key], c.Seq)
				}
			}
			walkers = append(walkers, &walker{Cursor: x.Cursor(), want: maps.Clone(points), at: -1})
			for range 20 {
				walkers[rng.IntN(len(walkers))].move(t, rng)
			}
		}
	})
}

func TestASmallTransactionReadsItsOwnWritesWithoutAllocating(t *testing.T) {
	s := State{Writes: new(batch.Batch)}
	key := []byte("key")
	s.Writes.Add(kv.Put, key, nil)
	var e kv.Entry
	require.True(t, s.LastWrite(key, &e))
	require.Nil(t, s.Index.keys)
	require.Zero(t, testing.AllocsPerRun(10, func() { s.LastWrite(key, &e) }))
}
