package reads

import (
	"sync/atomic"

	"github.com/varve/varve/lsm/internal/deadranges"
	"github.com/varve/varve/lsm/internal/versions"
)

// A Snapshot is the store at one moment. It is safe for any number of goroutines. The
// zero Snapshot is closed.
type Snapshot struct {
	store *Store
	moment
	closed atomic.Bool
	listed versions.Snapshot
	// ownDeadRanges are dead for this snapshot, though they may not be for the store.
	ownDeadRanges deadranges.Private
}

// OpenSnapshot sets a zero snapshot to the present, unless the store is closed.
func (s *Store) OpenSnapshot(snapshot *Snapshot, ofTxn bool) {
	if s.ended(nil) {
		return
	}
	snapshot.listed.OfTxn = ofTxn
	for {
		s.versions.OpenSnapshot(&snapshot.listed)
		m, ok := s.momentAt(snapshot.listed.Seq, snapshot.listed.Now)
		if ok {
			snapshot.store, snapshot.moment = s, m
			return
		}
		s.versions.CloseSnapshot(&snapshot.listed)
	}
}

// Seq returns the sequence number of the last write that the snapshot sees.
func (s *Snapshot) Seq() uint64 { return s.seq }

// Ended reports whether the snapshot, or its store, is closed.
func (s *Snapshot) Ended() bool { return s.store.ended(s) }

// Close ends the snapshot, and reports whether it was open.
func (s *Snapshot) Close() bool {
	if s.store == nil || s.closed.Swap(true) {
		return false
	}
	s.ownDeadRanges.Close()
	s.store.versions.CloseSnapshot(&s.listed)
	if s.seq != s.store.versions.Seq() {
		// There have been writes since, so it may have kept versions that can now be freed.
		s.store.scheduler.NoteActivity()
	}
	return true
}

// BeforeOwnPut must be called before a transaction that reads at s puts a key.
func (s *Snapshot) BeforeOwnPut(key []byte) { s.ownDeadRanges.Cut(key) }
