package memtable

import (
	"bytes"
	"cmp"
	"fmt"
	"math/rand/v2"
	"slices"
	"sort"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/varve/varve/bloom"
	"github.com/varve/varve/kv"
)

// newTable returns a table whose towers and milestones follow from rng.
func newTable(t *testing.T, rng *rand.Rand, opts Options) *Table {
	table, err := New(opts)
	require.NoError(t, err)
	t.Cleanup(table.Free)
	table.random = rng.Uint64() | 1
	return table
}

// entry returns a version whose kind and value follow from seq.
func entry(key string, seq uint64) kv.Entry {
	if seq%5 == 0 {
		return kv.Entry{Key: []byte(key), Value: []byte{}, Seq: seq, Kind: kv.Delete}
	}
	return kv.Entry{Key: []byte(key), Value: bytes.Repeat([]byte{byte(seq)}, int(seq%23)), Seq: seq, Kind: kv.Put}
}

func loadOf(entries ...kv.Entry) (l Load) {
	for _, e := range entries {
		l.Entries, l.Bytes = l.Entries+1, l.Bytes+int64(len(e.Key)+len(e.Value))
	}
	return l
}

func same(a, b *kv.Entry) bool {
	if a == nil || b == nil {
		return a == b
	}
	return a.Seq == b.Seq && a.Kind == b.Kind && bytes.Equal(a.Key, b.Key) && bytes.Equal(a.Value, b.Value)
}

// keyShapes returns generators that between them take each way of sorting.
func keyShapes(rng *rand.Rand) []func() string {
	n := 0
	count := func() int { n++; return n }
	return []func() string{
		func() string { // empty, or prefixes of each other, with bytes that padding could be taken for
			key := make([]byte, rng.IntN(7))
			for i := range key {
				key[i] = "\x00a\xff"[rng.IntN(3)]
			}
			return string(key)
		},
		func() string { return fmt.Sprintf("shared/%05d", count()) },
		func() string { return fmt.Sprintf("shared/%05d", 99999-count()) },
		func() string { return fmt.Sprintf("shared/%05d", count()+rng.IntN(10)) },
		func() string { return fmt.Sprintf("shared/%d", rng.IntN(3000)) },
		func() string { return fmt.Sprintf("shared/%d equal abbreviations %d", rng.IntN(2), rng.IntN(3000)) },
		func() string { return strings.Repeat("s", rng.IntN(90)) },
	}
}

// A model is every version, in order.
type model []kv.Entry

func (m model) search(key []byte) int {
	return sort.Search(len(m), func(i int) bool { return bytes.Compare(m[i].Key, key) >= 0 })
}

func (m *model) add(table *Table, e kv.Entry) {
	*m = slices.Insert(*m, m.search(e.Key), e)
	e.Key, e.Value = bytes.Clone(e.Key), bytes.Clone(e.Value)
	table.Add(&e)
	clear(e.Key)
	clear(e.Value)
}

// modelOf returns the model of entries that are in any order.
func modelOf(entries []kv.Entry) model {
	m := model(slices.Clone(entries))
	slices.SortFunc(m, func(a, b kv.Entry) int { return cmp.Or(bytes.Compare(a.Key, b.Key), cmp.Compare(b.Seq, a.Seq)) })
	return m
}

// at returns what a reader at seq sees.
func (m model) at(seq uint64) (seen model) {
	for _, e := range m {
		if seq == kv.AllVersions || e.Seq <= seq && (len(seen) == 0 || !bytes.Equal(seen[len(seen)-1].Key, e.Key)) {
			seen = append(seen, e)
		}
	}
	return seen
}

func (m model) entry(i int) *kv.Entry {
	if i < 0 || i >= len(m) {
		return nil
	}
	return &m[i]
}

// checkWalk walks c from one end to the other. It is safe in any goroutine.
func (m model) checkWalk(c *Cursor, backward bool) error {
	i, step, got, move := 0, 1, c.SeekGE(nil), c.Next
	if backward {
		i, step, got, move = len(m)-1, -1, c.Last(), c.Prev
	}
	for ; same(m.entry(i), got); i, got = i+step, move() {
		if got == nil {
			return c.Err()
		}
	}
	return fmt.Errorf("walking by %d at %d: want %v, got %v", step, c.seq, m.entry(i), got)
}

// checkMoves moves c at random, and calls between after each move.
func (m model) checkMoves(c *Cursor, rng *rand.Rand, key func() string, between func()) error {
	var got *kv.Entry
	for i, step := 0, 0; step < 60; step++ {
		op := rng.IntN(12)
		if got == nil {
			op %= 3
		}
		switch k := []byte(key()); {
		case op == 0:
			i, got = m.search(k), c.SeekGE(k)
		case op == 1:
			i, got = m.search(k)-1, c.SeekLT(k)
		case op == 2:
			i, got = len(m)-1, c.Last()
		case op%2 == 0:
			i, got = i+1, c.Next()
		default:
			i, got = i-1, c.Prev()
		}
		if between(); !same(m.entry(i), got) {
			return fmt.Errorf("move %d at %d: want %v, got %v", op, c.seq, m.entry(i), got)
		}
	}
	return nil
}

func (m model) checkGet(table *Table, key []byte, seq uint64) error {
	var want *kv.Entry
	for i := m.search(key); want == nil && i < len(m) && bytes.Equal(m[i].Key, key); i++ {
		if m[i].Seq <= seq {
			want = &m[i]
		}
	}
	got := new(kv.Entry)
	if !table.Get(key, bloom.Sum(key), seq, got) {
		got = nil
	}
	if !same(want, got) {
		return fmt.Errorf("getting %q at %d: want %v, got %v", key, seq, want, got)
	}
	return nil
}

// requireHolds checks all that is in table.
func (m model) requireHolds(t *testing.T, table *Table) {
	t.Helper()
	require.Equal(t, len(m), table.Len())
	require.Equal(t, len(m) == 0, table.Empty())
	var c Cursor
	c.Reset(table, kv.AllVersions)
	require.NoError(t, m.checkWalk(&c, false))
	c.Reset(table, kv.MaxSeq)
	require.NoError(t, m.at(kv.MaxSeq).checkWalk(&c, true))
	for _, e := range m {
		require.NoError(t, m.checkGet(table, e.Key, e.Seq))
		require.NoError(t, m.checkGet(table, e.Key, e.Seq-1))
	}
}
