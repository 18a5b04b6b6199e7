package lsm

import (
	"slices"
	"sync"
	"sync/atomic"
)

// A Snapshot is the store as it was at one moment. It is safe for any number of
// goroutines. It costs no memory, but until it is closed the disk keeps the
// versions that it can see.
type Snapshot struct {
	db           *DB
	seq          uint64
	closed       atomic.Bool
	older, newer *Snapshot
}

// A snapshotList holds the open snapshots, in the order of their creation.
type snapshotList struct {
	sync.Mutex
	newest *Snapshot
}

// seqs returns the distinct sequence numbers, ascending. A snapshot that it
// misses sees all that was committed before the call.
func (l *snapshotList) seqs() (seqs []uint64) {
	l.Lock()
	defer l.Unlock()
	for s := l.newest; s != nil; s = s.older {
		if len(seqs) == 0 || seqs[len(seqs)-1] != s.seq {
			seqs = append(seqs, s.seq)
		}
	}
	slices.Reverse(seqs)
	return seqs
}

// Snapshot returns the store as it is now. The snapshot must be closed.
func (db *DB) Snapshot() *Snapshot {
	l := &db.snapshots
	l.Lock()
	defer l.Unlock()
	s := &Snapshot{db: db, seq: db.seq.Load(), older: l.newest}
	if s.older != nil {
		s.older.newer = s
	}
	l.newest = s
	return s
}

// View calls fn with a snapshot, which it closes afterwards, and returns fn's error.
func (db *DB) View(fn func(Reader) error) error {
	if db.closed.Load() {
		return ErrClosed
	}
	s := db.Snapshot()
	defer s.end()
	return fn(s)
}

// Close ends the snapshot and its iterators. It returns nil, and a second call
// does nothing.
func (s *Snapshot) Close() error {
	s.end()
	return nil
}

func (s *Snapshot) end() {
	if s.closed.Swap(true) {
		return
	}
	l := &s.db.snapshots
	l.Lock()
	defer l.Unlock()
	if s.newer != nil {
		s.newer.older = s.older
	} else {
		l.newest = s.older
	}
	if s.older != nil {
		s.older.newer = s.newer
	} else if s.seq != s.db.seq.Load() {
		s.db.idleAlarm.set() // what it alone could see is now garbage
	}
	s.older, s.newer = nil, nil
}

func (*Snapshot) isReader() {}

// Get is as for DB.
func (s *Snapshot) Get(key []byte) ([]byte, error) { return s.db.appendValue(s, nil, key) }

// AppendValue is as for DB.
func (s *Snapshot) AppendValue(dst, key []byte) ([]byte, error) { return s.db.appendValue(s, dst, key) }

// Has is as for DB.
func (s *Snapshot) Has(key []byte) (bool, error) { return s.db.find(s, key, nil) }

// Iter is as for DB.
func (s *Snapshot) Iter(r Range) *Iterator { return s.db.iter(s, r) }
