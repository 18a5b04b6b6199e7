package lsm_test

import (
	"bytes"
	"slices"

	"github.com/stretchr/testify/require"

	"github.com/varve/varve/lsm"
)

// A walk is an open iterator and where it should be: -1 is before the start.
type walk struct {
	*lsm.Iterator
	reader lsm.Reader
	bounds lsm.Range
	own    int // of a transaction's writes, how many it sees
	state  state
	at     int
	moved  bool
}

func (m *model) startWalk() {
	if len(m.walks) == 3 {
		m.ok(m.walks[0].Close())
		m.walks = m.walks[1:]
	}
	r, s := m.reader()
	a, b := []byte(m.key()), []byte(m.key())
	bounds := []lsm.Range{{}, {Start: a}, {End: b}, {a, b}, {lsm.After(a), lsm.After(b)}, lsm.Prefix(a[:max(len(a)-2, 0)])}[m.rng.IntN(6)]
	w := &walk{reader: r, state: slices.Clone(s.within(bounds)), Iterator: r.Iter(bounds)}
	if txn, ok := r.(*modelTxn); ok {
		w.own = len(txn.writes)
	}
	w.bounds, m.walks = lsm.Range{Start: bytes.Clone(bounds.Start), End: bytes.Clone(bounds.End)}, append(m.walks, w)
	clear(a)
	clear(b)
}

func (m *model) endWalks(ended func(*walk) bool) {
	m.walks = slices.DeleteFunc(m.walks, func(w *walk) bool {
		if ended(w) {
			require.False(m, w.Next())
			require.ErrorIs(m, w.Close(), lsm.ErrClosed)
		}
		return ended(w)
	})
}

func (m *model) walk() {
	if len(m.walks) == 0 {
		return
	}
	i, move := m.rng.IntN(len(m.walks)), m.rng.IntN(10)
	w, repeat := m.walks[i], 1
	if move >= 4 {
		repeat += m.rng.IntN([]int{1, 3, 300}[m.rng.IntN(3)])
	}
	for range repeat {
		before, key := *w, m.key()
		got := w.move(move, key) && w.Value() != nil
		if txn, ok := w.reader.(*modelTxn); ok {
			txn.readMove(&before, w, move, key)
		}
		if !m.ok(w.Err()) {
			require.False(m, got)
			_ = w.Close()
			m.walks = slices.Delete(m.walks, i, i+1)
			return
		}
		if want := w.at >= 0 && w.at < len(w.state); got != want || got && (pair{string(w.Key()), string(w.Value())}) != w.state[w.at] {
			m.Fatalf("move %d should lead to entry %d of %d, and gave %v, %.40q", move, w.at, len(w.state), got, w.Key())
		}
	}
}

func (w *walk) move(move int, key string) bool {
	fresh := !w.moved
	w.moved = true
	at, _ := w.state.search(key)
	switch {
	case move == 0:
		w.at = 0
		return w.First()
	case move == 1:
		w.at = len(w.state) - 1
		return w.Last()
	case move == 2:
		w.at = at
		return w.SeekGE([]byte(key))
	case move == 3:
		w.at = at - 1
		return w.SeekLT([]byte(key))
	case move < 7:
		if w.at = min(w.at+1, len(w.state)); fresh {
			w.at = 0
		}
		return w.Next()
	}
	if w.at = max(w.at-1, -1); fresh {
		w.at = len(w.state) - 1
	}
	return w.Prev()
}
