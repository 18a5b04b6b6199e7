package lsm

import (
	"time"

	"github.com/varve/varve/lsm/internal/reads"
)

// A Snapshot is the store as it was at one moment, by which it also judges
// expiry. It is safe for any number of goroutines. It costs no memory, but until
// it is closed the disk keeps the versions that it can see.
type Snapshot struct {
	_ [0]func() // not comparable, so it may gain any field

	inner reads.Snapshot
}

// Snapshot returns the store as it is now. The snapshot must be closed.
func (db *DB) Snapshot() *Snapshot {
	s := new(Snapshot)
	db.reader().OpenSnapshot(&s.inner, false)
	return s
}

// View calls fn with a snapshot, which it closes afterwards, and returns fn's error.
func (db *DB) View(fn func(Reader) error) error {
	switch {
	case db.closed():
		return ErrClosed
	case fn == nil:
		return errNilFunc
	}
	s := db.Snapshot()
	defer s.inner.Close()
	return fn(s)
}

// Close ends the snapshot, and stops its iterators, which still need their own
// Close. It returns nil, and a second call does nothing.
func (s *Snapshot) Close() error {
	s.inner.Close()
	return nil
}

func (*Snapshot) isReader() {}

// Get is as for DB.
func (s *Snapshot) Get(key []byte) ([]byte, error) { return s.AppendValue(nil, key) }

// AppendValue is as for DB.
func (s *Snapshot) AppendValue(dst, key []byte) ([]byte, error) {
	return s.inner.Find(key, dst, true).Value()
}

// Has is as for DB.
func (s *Snapshot) Has(key []byte) (bool, error) { return s.inner.Find(key, nil, false).Has() }

// Expiry is as for DB.
func (s *Snapshot) Expiry(key []byte) (time.Time, error) {
	return s.inner.Find(key, nil, false).Expiry()
}

// Iter is as for DB.
func (s *Snapshot) Iter(r Range) *Iterator {
	it := new(Iterator)
	s.inner.OpenIterator(&it.inner, nil, r.Start, r.End)
	return it
}
