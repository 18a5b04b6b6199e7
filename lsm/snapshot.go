package lsm

import (
	"sync/atomic"
	"time"

	"github.com/varve/varve/lsm/internal/deadranges"
	"github.com/varve/varve/lsm/internal/readers"
)

// A moment is what a reader sees: the writes up to seq, less what has expired by
// now.
type moment struct {
	seq        uint64
	now        int64
	deadRanges *deadranges.Set // true at seq
}

// present returns the moment that a new reader sees.
func (db *DB) present(now int64) moment {
	for {
		// The sequence number comes first: a put leaves the dead ranges before it
		// becomes visible, so no later set holds a key that is live at that number.
		seq := db.seq.Load()
		set := db.gaps.Current()
		if set.ValidAt(seq) {
			return moment{seq: seq, now: now, deadRanges: set}
		}
	}
}

// A Snapshot is the store as it was at one moment, by which it also judges
// expiry. It is safe for any number of goroutines. It costs no memory, but until
// it is closed the disk keeps the versions that it can see.
type Snapshot struct {
	_ [0]func() // not comparable, so it may gain any field

	db *DB
	moment
	closed atomic.Bool
	listed readers.Snapshot
	// ownDeadRanges are dead for this snapshot, though they may not be for the store.
	ownDeadRanges deadranges.Private
}

// Snapshot returns the store as it is now. The snapshot must be closed.
func (db *DB) Snapshot() *Snapshot {
	s := new(Snapshot)
	s.open(db)
	return s
}

func (s *Snapshot) open(db *DB) {
	if db.ended(nil) {
		return
	}
	db.snapshots.Add(&s.listed, func() (uint64, int64) {
		s.db, s.moment = db, db.present(db.cfg.now())
		return s.seq, s.now
	})
	s.now = s.listed.Now
}

// View calls fn with a snapshot, which it closes afterwards, and returns fn's error.
func (db *DB) View(fn func(Reader) error) error {
	switch {
	case db.ended(nil):
		return ErrClosed
	case fn == nil:
		return errNilFunc
	}
	s := db.Snapshot()
	defer s.end()
	return fn(s)
}

// Close ends the snapshot, and stops its iterators, which still need their own
// Close. It returns nil, and a second call does nothing.
func (s *Snapshot) Close() error {
	s.end()
	return nil
}

// end reports whether s was open.
func (s *Snapshot) end() bool {
	if s.db == nil || s.closed.Swap(true) {
		return false
	}
	s.ownDeadRanges.Close()
	s.db.snapshotEnded(s.seq, s.db.snapshots.Remove(&s.listed))
	return true
}

func (*Snapshot) isReader() {}

// Get is as for DB.
func (s *Snapshot) Get(key []byte) ([]byte, error) { return s.AppendValue(nil, key) }

// AppendValue is as for DB.
func (s *Snapshot) AppendValue(dst, key []byte) ([]byte, error) {
	return s.db.find(s, key, dst, true).value()
}

// Has is as for DB.
func (s *Snapshot) Has(key []byte) (bool, error) { return s.db.find(s, key, nil, false).has() }

// Expiry is as for DB.
func (s *Snapshot) Expiry(key []byte) (time.Time, error) { return s.db.find(s, key, nil, false).time() }

// Iter is as for DB.
func (s *Snapshot) Iter(r Range) *Iterator { return s.db.iter(s, nil, r) }
