package lsm

import (
	"sync"

	"github.com/varve/varve/internal/epoch"
)

// A roll lists open iterators, for Stats, in stripes so that they share no lock.
type roll [epoch.Stripes]rollStripe

type rollStripe struct {
	sync.Mutex
	entries []*rollEntry
	_       [96]byte
}

type rollEntry struct {
	stripe *rollStripe
	index  int
	since  int64
}

func (r *roll) add(e *rollEntry, since int64) {
	s := &r[epoch.Stripe()]
	s.Lock()
	*e, s.entries = rollEntry{s, len(s.entries), since}, append(s.entries, e)
	s.Unlock()
}

func (e *rollEntry) remove() {
	s := e.stripe
	s.Lock()
	n := len(s.entries) - 1
	last := s.entries[n]
	last.index, s.entries[e.index] = e.index, last
	s.entries[n], s.entries, e.stripe = nil, s.entries[:n], nil
	s.Unlock()
}

// all yields the moment of each iterator.
func (r *roll) all(yield func(since int64)) {
	for i := range r {
		r[i].Lock()
		for _, e := range r[i].entries {
			yield(e.since)
		}
		r[i].Unlock()
	}
}
