package reads

import (
	"sync"

	"github.com/varve/varve/internal/base/epoch"
)

// A leaseList has the leases of a store's open iterators. It is striped, so that
// iterators on different cores share no lock.
type leaseList [epoch.Stripes]leaseStripe

type leaseStripe struct {
	sync.Mutex
	leases []*lease
	_      [96]byte // keeps the stripes on cache lines of their own
}

// A listPlace is where a lease is in its list. It is under the stripe's lock.
type listPlace struct {
	stripe *leaseStripe
	index  int
}

func (list *leaseList) add(l *lease) {
	s := &list[epoch.Stripe()]
	s.Lock()
	l.place = listPlace{stripe: s, index: len(s.leases)}
	s.leases = append(s.leases, l)
	s.Unlock()
}

// remove undoes add, by moving the stripe's last lease to the place of l.
func (*leaseList) remove(l *lease) {
	s := l.place.stripe
	s.Lock()
	n := len(s.leases) - 1
	last := s.leases[n]
	last.place.index = l.place.index
	s.leases[l.place.index] = last
	s.leases[n] = nil
	s.leases = s.leases[:n]
	l.place = listPlace{}
	s.Unlock()
}

func (list *leaseList) count() (n int) {
	for i := range list {
		list[i].Lock()
		n += len(list[i].leases)
		list[i].Unlock()
	}
	return n
}

// each calls visit for each lease, whose removal waits meanwhile.
func (list *leaseList) each(visit func(*lease)) {
	for i := range list {
		list[i].Lock()
		for _, l := range list[i].leases {
			visit(l)
		}
		list[i].Unlock()
	}
}
