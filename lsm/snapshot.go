package lsm

import (
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/varve/varve/internal/gaps"
	"github.com/varve/varve/kv"
)

// A moment is what a reader sees: the writes up to seq, less what has expired by
// now. The gaps are true of it.
type moment struct {
	seq  uint64
	now  int64
	gaps *gaps.Set
}

func (db *DB) present(now int64) moment {
	for {
		if m := (moment{db.seq.Load(), now, db.gaps.Current()}); m.gaps.Holds(m.seq) {
			return m
		}
	}
}

// A Snapshot is the store as it was at one moment, by which it also judges
// expiry. It is safe for any number of goroutines. It costs no memory, but until
// it is closed the disk keeps the versions that it can see.
type Snapshot struct {
	db *DB
	moment
	closed       atomic.Bool
	older, newer *Snapshot
}

// A snapshotList holds the open snapshots, in the order of their creation.
type snapshotList struct {
	sync.Mutex
	newest *Snapshot
	// The times by which running merges judge. No new snapshot is earlier, so a
	// clock that steps back cannot show it a key that is about to be dropped.
	judging []int64
}

// A horizon is what a merge must keep: the versions that each of the snapshots
// sees, and whatever expires after now.
type horizon struct {
	snapshots []uint64 // distinct, ascending
	now       int64
}

func (h horizon) oldestSeq() uint64 {
	if len(h.snapshots) == 0 {
		return kv.MaxSeq
	}
	return h.snapshots[0]
}

// horizon is not after now, and holds until done. A snapshot that it misses sees
// all that was committed before the call.
func (l *snapshotList) horizon(now int64) (h horizon, done func()) {
	l.Lock()
	defer l.Unlock()
	for s := l.newest; s != nil; s = s.older {
		if now = min(now, s.now); len(h.snapshots) == 0 || h.snapshots[len(h.snapshots)-1] != s.seq {
			h.snapshots = append(h.snapshots, s.seq)
		}
	}
	slices.Reverse(h.snapshots)
	h.now, l.judging = now, append(l.judging, now)
	return h, func() {
		l.Lock()
		defer l.Unlock()
		i := slices.Index(l.judging, now)
		l.judging = slices.Delete(l.judging, i, i+1)
	}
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
	l := &db.snapshots
	l.Lock()
	defer l.Unlock()
	s.db, s.moment, s.older = db, db.present(db.cfg.now()), l.newest
	for _, now := range l.judging {
		s.now = max(s.now, now)
	}
	if s.older != nil {
		s.older.newer = s
	}
	l.newest = s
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
