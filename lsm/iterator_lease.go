package lsm

import (
	"log/slog"
	"sync"
	"time"

	"github.com/varve/varve/lsm/internal/readers"
)

// A lease is an iterator's hold on a view. It ends in one of three ways: the
// iterator is closed, the garbage collector finds it unreachable, or the store is
// closed.
//
// The store lists leases, and nothing in a lease leads to its iterator, so an
// iterator that the program has forgotten does become unreachable.
type lease struct {
	db       *DB   // nil unless the lease is listed
	openedAt int64 // by Options.Now
	listed   readers.Iterator[*lease]

	// mu is held while the iterator reads a memtable, because closing the store
	// unmaps that memory. It comes after the lock of db.iterators.
	mu   sync.Mutex
	view *view // nil once the lease has ended
}

// start takes over the caller's reference to v.
func (l *lease) start(db *DB, v *view, now int64) {
	l.db, l.view, l.openedAt = db, v, now
	db.iterators.Add(&l.listed, l)
}

// end gives back the view, unless closing the store has taken it.
func (l *lease) end() {
	l.listed.Remove() // From here on, nobody else can reach l.view.
	l.db.unref(l.view)
	l.db, l.view = nil, nil
}

// abandoned runs once the scan that l belongs to is unreachable. That is no fault
// if the scan was idle in its pool.
func (l *lease) abandoned() {
	db, openedAt := l.db, l.openedAt
	if db == nil {
		return
	}
	l.end()
	if !db.closed.Load() {
		// All of a process's cleanups share a few goroutines, which a Logger must not block.
		go db.cfg.log(slog.LevelWarn, "an iterator was never closed, and kept memory and disk space until the garbage collector found it; call its Close",
			slog.Time("opened", time.UnixMilli(openedAt)))
	}
}

// revokeIterators takes the views away from the iterators that are still open when
// the store closes, so that their memtables are freed now.
func (db *DB) revokeIterators() {
	var views []*view
	db.iterators.Each(func(l *lease) {
		l.mu.Lock()
		defer l.mu.Unlock()
		views = append(views, l.view)
		l.view = nil
	})
	for _, v := range views {
		db.unref(v)
	}
}
