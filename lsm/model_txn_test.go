package lsm_test

import (
	"bytes"
	"errors"
	"slices"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/varve/varve/lsm"
)

// A modelTxn is an open transaction, and all that decides whether it conflicts.
type modelTxn struct {
	*lsm.Txn
	began  time.Time
	state  state
	writes []write
	read   []lsm.Range
	found  []pair  // in the store
	missed []write // committed since it began
}

func overlap(a, b lsm.Range) bool {
	below := func(key, end []byte) bool { return end == nil || bytes.Compare(key, end) < 0 }
	return below(a.Start, a.End) && below(b.Start, b.End) && below(a.Start, b.End) && below(b.Start, a.End)
}

func writesTo(writes []write, r lsm.Range) bool {
	return slices.ContainsFunc(writes, func(w write) bool { return overlap(w.keys(), r) })
}

func (t *modelTxn) readKey(key string) {
	if r := putOf(key, "").keys(); !writesTo(t.writes, r) {
		t.read, t.found = append(t.read, r), append(t.found, t.state.within(r)...)
	}
}

// readMove notes the stretch that a walk has passed.
func (t *modelTxn) readMove(from, to *walk, move int, key string) {
	on := func(w *walk) bool { return w.moved && w.at >= 0 && w.at < len(w.state) }
	r, forward := to.bounds, move == 0 || move == 2 || move >= 4 && move < 7
	switch {
	case move >= 4 && from.moved && from.at == to.at:
		return // it was at that end already
	case move == 2 && key > string(r.Start):
		r.Start = []byte(key)
	case move == 3 && (r.End == nil || key < string(r.End)):
		r.End = append([]byte{}, key...)
	case move >= 4 && on(from) && forward:
		r.Start = []byte(from.state[from.at].key)
	case move >= 4 && on(from):
		r.End = append([]byte{}, from.state[from.at].key...)
	}
	if on(to) {
		landed := write{pair: to.state[to.at]}
		if forward {
			r.End = landed.keys().End
		} else {
			r.Start = landed.keys().Start
		}
		if !writesTo(t.writes[:to.own], landed.keys()) {
			t.found = append(t.found, landed.pair)
		}
	}
	t.read = append(t.read, r)
}

func (m *model) txnWrite() {
	if len(m.txns) == 0 {
		return
	}
	t, w := m.txns[m.rng.IntN(len(m.txns))], m.nextWrite()
	if m.rng.IntN(30) == 0 {
		w = m.nextSpan()
	}
	require.NoError(m, w.to(t))
	t.writes = append(t.writes, w)
	w.delete = w.delete || w.expired(t.began)
	t.state, _ = t.state.apply(w)
}

func (m *model) beginOrEnd() {
	i := m.rng.IntN(3)
	if i >= len(m.txns) {
		m.txns = append(m.txns, &modelTxn{Txn: m.db.Begin(), began: time.Now(), state: slices.Clone(m.oracle.live())})
		return
	}
	t := m.txns[i]
	m.txns = slices.Delete(m.txns, i, i+1)
	defer m.endWalks(func(w *walk) bool { return w.reader == t })
	if m.rng.IntN(8) == 0 {
		require.NoError(m, t.Rollback())
		return
	}
	if m.rng.IntN(8) == 0 { // so that the later writes are looked for in tables
		m.compact()
	}
	stale := slices.ContainsFunc(t.found, func(p pair) bool { return p.expired(time.Now()) }) ||
		slices.ContainsFunc(t.read, func(r lsm.Range) bool { return writesTo(t.missed, r) })
	err := m.oracle.commitBy(m.opts.Sync, t.writes, t.Commit)
	// A read that failed may or may not count.
	if conflict := errors.Is(err, lsm.ErrConflict); (conflict || err == nil) && !m.hadFaults {
		require.Equal(m, stale && batchOf(t.writes).Len() > 0, conflict, "whether the transaction conflicts")
	}
	if !errors.Is(err, lsm.ErrConflict) {
		m.committed(t.writes, err)
	}
}
