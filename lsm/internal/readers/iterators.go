package readers

import (
	"sync"

	"github.com/varve/varve/internal/base/epoch"
)

// Iterators lists what a store's open iterators hold, each of which is a T. The
// list is striped, so that iterators on different cores share no lock.
type Iterators[T any] [epoch.Stripes]stripe[T]

type stripe[T any] struct {
	sync.Mutex
	entries []*Iterator[T]
	_       [96]byte
}

// An Iterator is a place in the list.
type Iterator[T any] struct {
	stripe *stripe[T]
	index  int
	held   T
}

// Add lists e, which stands for held.
func (r *Iterators[T]) Add(e *Iterator[T], held T) {
	s := &r[epoch.Stripe()]
	s.Lock()
	*e = Iterator[T]{stripe: s, index: len(s.entries), held: held}
	s.entries = append(s.entries, e)
	s.Unlock()
}

// Remove undoes Add.
func (e *Iterator[T]) Remove() {
	s := e.stripe
	s.Lock()
	n := len(s.entries) - 1
	last := s.entries[n]
	last.index = e.index
	s.entries[e.index] = last
	s.entries[n] = nil
	s.entries = s.entries[:n]
	*e = Iterator[T]{}
	s.Unlock()
}

// Each calls visit for each listed iterator, whose Remove waits meanwhile.
func (r *Iterators[T]) Each(visit func(T)) {
	for i := range r {
		r[i].Lock()
		for _, e := range r[i].entries {
			visit(e.held)
		}
		r[i].Unlock()
	}
}
