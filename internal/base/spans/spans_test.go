package spans

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/varve/varve/internal/testkit/seeds"
	"github.com/varve/varve/kv"
)

// key returns the ith key in order. The first is empty.
func key(i int) []byte { return []byte{byte(i >> 8), byte(i)}[:2*min(i, 1)] }

// A model is spans, numbered from 1.
type model []kv.Span

func randomSpans(rng *rand.Rand, n, keys int) (m model) {
	for i := range n {
		start := rng.IntN(keys)
		s := kv.Span{Start: key(start), Seq: uint64(i + 1)}
		if end := start + 1 + rng.IntN(1+keys>>rng.IntN(8)); end < keys {
			s.End = key(end)
		}
		m = append(m, s)
	}
	return m
}

func (m model) list() *List {
	l := new(List)
	for _, s := range m {
		s.Start, s.End = bytes.Clone(s.Start), bytes.Clone(s.End)
		l.Add(s)
		clear(s.Start)
		clear(s.End)
	}
	return l
}

func (m model) newest(key []byte, seq uint64) kv.Span {
	for _, s := range slices.Backward(m) {
		if s.Seq <= seq && bytes.Compare(s.Start, key) <= 0 && kv.Below(key, s.End) {
			return s
		}
	}
	return kv.Span{}
}

func same(a, b kv.Span) bool {
	return a.Seq == b.Seq && bytes.Equal(a.Start, b.Start) && bytes.Equal(a.End, b.End) && (a.End == nil) == (b.End == nil)
}

// requireCover also checks that no bound that seq can see lies inside the cover.
func (m model) requireCover(t *testing.T, l *List, key []byte, seq uint64) {
	c, err := l.Cover(key, seq)
	inside := func(bound []byte) bool { return bytes.Compare(c.Since, bound) < 0 && kv.Below(bound, c.Until) }
	if want := m.newest(key, seq); err != nil || !same(want, c.Span) || bytes.Compare(c.Since, key) > 0 || !kv.Below(key, c.Until) ||
		slices.ContainsFunc(m, func(s kv.Span) bool { return s.Seq <= seq && (inside(s.Start) || inside(s.End)) }) {
		require.Fail(t, "wrong cover", "%x at %d: want %v, got %v, %v", key, seq, want, c, err)
	}
}

func TestListAnswersAsASliceOfSpans(t *testing.T) {
	seeds.Each(t, 40, func(t *testing.T, rng *rand.Rand) {
		keys := 2 << rng.IntN(10)
		m := randomSpans(rng, rng.IntN(2<<rng.IntN(9)), keys)
		l := m.list()
		require.Equal(t, len(m) == 0, l.Empty())
		for range 300 {
			m.requireCover(t, l, key(rng.IntN(keys+1)), rng.Uint64N(uint64(len(m)+2)))
		}
	})
}

func TestReaderBesideTheWriterSeesEverySpanUpToItsNumber(t *testing.T) {
	seeds.Each(t, 20, func(t *testing.T, rng *rand.Rand) {
		const keys = 2000
		m := randomSpans(rng, 300, keys)
		var l List
		var added, reads atomic.Uint64
		var writer sync.WaitGroup
		defer writer.Wait()
		defer reads.Store(kv.MaxSeq)
		writer.Go(func() {
			for _, s := range m {
				for reads.Load() < s.Seq/8*8 { // or it would finish before the reader began
					runtime.Gosched()
				}
				l.Add(s)
				added.Store(s.Seq)
			}
		})
		for seq := uint64(0); seq < uint64(len(m)); seq = added.Load() {
			reads.Add(1)
			m.requireCover(t, &l, m[seq].Start, seq) // where the writer is at work
			m.requireCover(t, &l, key(rng.IntN(keys)), seq)
		}
	})
}

func TestNestedSpansTakeLittleMemoryEach(t *testing.T) {
	const n = 4000
	var l List
	for i := range n {
		l.Add(kv.Span{Start: key(n - i), End: key(n + 1 + i), Seq: uint64(i + 1)})
	}
	require.InDelta(t, 1000*n, l.Bytes(), 900*n)
}

var errBroken = errors.New("broken table")

// A table keeps its slices no longer than kv.Coverer promises, and may fail.
type table struct {
	*List
	last  kv.Cover
	calls int
	err   error
}

func (t *table) Cover(key []byte, seq uint64) (kv.Cover, error) {
	c, _ := t.List.Cover(key, seq)
	for _, b := range [][]byte{t.last.Start, t.last.End, t.last.Since, t.last.Until} {
		clear(b)
	}
	c.Start, c.End, c.Since, c.Until = bytes.Clone(c.Start), bytes.Clone(c.End), bytes.Clone(c.Since), bytes.Clone(c.Until)
	if t.last, t.calls = c, t.calls+1; t.err != nil {
		return kv.Cover{}, t.err
	}
	return c, nil
}

func TestMaskHidesLaterChildrenAndAChildsOwnOlderEntries(t *testing.T) {
	const keys, children, seqs = 40, 4, 5
	var mask Mask
	seeds.Each(t, 50, func(t *testing.T, rng *rand.Rand) {
		mask.Reset()
		require.True(t, mask.Empty())
		var models [children]model
		for child := range models {
			var ranges kv.Coverer
			if m, seq := randomSpans(rng, rng.IntN(seqs), keys), rng.IntN(seqs); m != nil {
				ranges, models[child] = &table{List: m.list()}, m[:min(seq, len(m))]
			}
			mask.Add(child, ranges, uint64(len(models[child])))
		}
		for i, at := 0, 0; i < 200; i, at = i+1, (at+keys+rng.IntN(7)-3)%keys {
			e, child := kv.Entry{Key: key(at), Seq: 1 + rng.Uint64N(seqs)}, rng.IntN(children)
			hidden := false
			for i, m := range models[:child+1] {
				s := m.newest(e.Key, kv.MaxSeq)
				hidden = hidden || s.Seq > e.Seq || s.Seq > 0 && i < child
			}
			span, from, err := mask.Hider(&e, child)
			require.NoError(t, err)
			require.Equal(t, hidden, span != nil, "%v of child %d", e, child)
			require.True(t, span == nil || from <= child && same(models[from].newest(e.Key, kv.MaxSeq), *span))
		}
	})
}

func TestMaskRemembersAnAnswerButNotAFailure(t *testing.T) {
	ranges := &table{List: model{{Start: key(10), End: key(90), Seq: 5}}.list(), err: errBroken}
	var mask Mask
	mask.Add(0, ranges, kv.MaxSeq)
	_, _, err := mask.Hider(&kv.Entry{Key: key(20), Seq: 1}, 0)
	require.ErrorIs(t, err, errBroken)

	ranges.err, ranges.calls = nil, 0
	for i := 20; i < 100; i++ {
		span, _, err := mask.Hider(&kv.Entry{Key: key(i), Seq: 1}, 0)
		require.NoError(t, err)
		require.Equal(t, i < 90, span != nil)
	}
	require.Equal(t, 2, ranges.calls)
}

func TestWalkGivesTheCoversOfARangeInOrder(t *testing.T) {
	ranges := &table{List: model{{Start: key(2), End: key(8), Seq: 1}, {Start: key(4), End: key(6), Seq: 2}}.list()}
	walk := func(start, end []byte, stopAt uint64) (seqs []uint64) {
		require.Equal(t, ranges.err, Walk(ranges, start, end, kv.MaxSeq, func(c kv.Cover) bool {
			seqs = append(seqs, c.Seq)
			return c.Seq != stopAt
		}))
		return seqs
	}
	require.Equal(t, []uint64{0, 1, 2, 1, 0}, walk(nil, nil, 9))
	require.Equal(t, []uint64{1, 2}, walk(key(3), key(6), 9))
	require.Equal(t, []uint64{0, 1}, walk(nil, nil, 1))
	require.Empty(t, walk(key(3), key(3), 9))
	ranges.err = errBroken
	require.Empty(t, walk(nil, nil, 9))
}
