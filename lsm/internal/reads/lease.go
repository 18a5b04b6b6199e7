package reads

import (
	"log/slog"
	"sync"
	"time"

	"github.com/varve/varve/kv"
	"github.com/varve/varve/lsm/internal/versions"
)

// A lease is an iterator's hold on a view. It ends in one of three ways: the
// iterator is closed, the garbage collector finds it unreachable, or the store is
// closed.
//
// The store lists leases, and nothing in a lease leads to its iterator, so an
// iterator that the program has forgotten does become unreachable.
type lease struct {
	store    *Store // nil unless the lease is listed
	openedAt int64  // by Options.Now
	place    listPlace

	// mu is held while the iterator reads a memtable, because closing the store
	// unmaps that memory. It comes after the lock of the leaseList.
	mu   sync.Mutex
	view *versions.View // nil once the lease has ended
}

// start takes over the caller's reference to v.
func (l *lease) start(store *Store, v *versions.View, now int64) {
	l.store, l.view, l.openedAt = store, v, now
	store.leases.add(l)
}

// end gives back the view, unless closing the store has taken it.
func (l *lease) end() {
	l.store.leases.remove(l) // From here on, nobody else can reach l.view.
	l.view.Release()
	l.store, l.view = nil, nil
}

// abandoned runs once the scan that l belongs to is unreachable. That is no fault
// if the scan was idle in its pool.
func (l *lease) abandoned() {
	store, openedAt := l.store, l.openedAt
	if store == nil {
		return
	}
	l.end()
	if !store.ended(nil) {
		// All of a process's cleanups share a few goroutines, which a Logger must not block.
		go store.cfg.Log(slog.LevelWarn, "an iterator was never closed, and kept memory and disk space until the garbage collector found it; call its Close",
			slog.Time("opened", time.UnixMilli(openedAt)))
	}
}

// RevokeIterators takes the views away from the iterators that are still open when
// the store closes, so that their memtables are freed now.
func (s *Store) RevokeIterators() {
	var views []*versions.View
	s.leases.each(func(l *lease) {
		l.mu.Lock()
		defer l.mu.Unlock()
		views = append(views, l.view)
		l.view = nil
	})
	for _, v := range views {
		v.Release()
	}
}

// Iterators returns how many are open, and the earliest time at which one was opened or kv.Never.
func (s *Store) Iterators() (count int, earliest int64) {
	earliest = kv.Never
	s.leases.each(func(l *lease) {
		count++
		earliest = min(earliest, l.openedAt)
	})
	return count, earliest
}
