package readers

import (
	"sync"

	"github.com/varve/varve/internal/epoch"
)

// Iterators lists open iterators in stripes so that they share no lock.
type Iterators [epoch.Stripes]stripe

type stripe struct {
	sync.Mutex
	entries []*Iterator
	_       [96]byte
}

// An Iterator is a place in the list.
type Iterator struct {
	stripe *stripe
	index  int
	since  int64
}

// Add lists e, which reads as of a time.
func (r *Iterators) Add(e *Iterator, since int64) {
	s := &r[epoch.Stripe()]
	s.Lock()
	*e, s.entries = Iterator{s, len(s.entries), since}, append(s.entries, e)
	s.Unlock()
}

// Remove undoes Add.
func (e *Iterator) Remove() {
	s := e.stripe
	s.Lock()
	n := len(s.entries) - 1
	last := s.entries[n]
	last.index, s.entries[e.index] = e.index, last
	s.entries[n], s.entries, e.stripe = nil, s.entries[:n], nil
	s.Unlock()
}

// Each yields the time of each iterator.
func (r *Iterators) Each(yield func(since int64)) {
	for i := range r {
		r[i].Lock()
		for _, e := range r[i].entries {
			yield(e.since)
		}
		r[i].Unlock()
	}
}
