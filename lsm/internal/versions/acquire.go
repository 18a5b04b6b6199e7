package versions

import "github.com/varve/varve/internal/base/epoch"

// This file is the one place that knows how a view is paired with a sequence number,
// or with the list of snapshots. Each pair is two loads, and the store may change
// between them, so their order matters. Each rule below has a test that changes the
// store at a PausePoint.

// Borrow returns the current view and sequence number for a get. It writes to no
// memory that other readers use. The view is nil if the set is closed, and otherwise
// the caller returns the loan.
//
// The view comes first. With the sequence number first, a key could be overwritten and
// flushed in between: the flush would drop the old version, the new one would be above
// the reader's number, and the get would find neither. With the view first, the number
// may take in writes to a newer memtable than the view has. The get then misses those,
// and so reads as of the moment at which that memtable began, which lies within the call.
func (s *Set) Borrow() (*View, uint64, Loan) {
	for {
		s.pauseAt(BeforeViewLoad)
		v := s.current.Load()
		if v == nil {
			return nil, 0, Loan{}
		}
		if loan, ok := v.refs.Borrow(); ok {
			s.pauseAt(AfterViewLoad)
			return v, s.seq.Load(), Loan{loan}
		}
	}
}

// A Loan keeps a view alive for the length of one get.
type Loan struct{ loan epoch.Loan }

// KeepOnlyTables lets go of the memtables of the borrowed view v.
func (l *Loan) KeepOnlyTables(v *View) { l.loan.MoveTo(&v.tableRefs) }

// Return ends the loan.
func (l *Loan) Return() { l.loan.Return() }

// Acquire returns a view, which the caller releases, and a sequence number. The view
// has every write up to that number, and every version that a reader at it can see. It
// is nil if the set is closed.
//
// The view comes first, as for Borrow. But a scan would take the writes that a replaced
// view lacks for a dead range, and a transaction would take them as checked. So Acquire
// also starts again if the view has been replaced by the time that it has the number.
func (s *Set) Acquire() (*View, uint64) {
	for {
		v := s.AcquireView()
		seq := s.seq.Load()
		if s.current.Load() == v {
			return v, seq
		}
		v.Release()
	}
}

// AcquireView is Acquire for a caller that reads at an open snapshot, or needs no
// sequence number. A view that is taken after a snapshot has all that the snapshot sees.
func (s *Set) AcquireView() *View {
	s.pauseAt(BeforeViewLoad)
	defer s.pauseAt(AfterViewLoad)
	for {
		v := s.current.Load()
		if v == nil || v.refs.TryRef() {
			return v
		}
	}
}

// AcquireForCompaction returns a view, which the caller releases, and what a compaction
// of its tables must keep. The horizon holds until done is called.
//
// The view comes first. A snapshot that the horizon misses is then newer than all that
// the view has, and needs only the newest version of each key. With the horizon first,
// a snapshot could open, and a flush could add tables that hide what it sees.
func (s *Set) AcquireForCompaction() (v *View, h Horizon, done func()) {
	now := s.options.Now() // This is the user's code, which may panic, so nothing is held yet.
	v = s.AcquireView()
	// An ingestion publishes its tables and then its sequence number, both under mu.
	// Taking mu here ensures that any snapshot opened from now on sees that number.
	s.mu.Lock()
	s.mu.Unlock() //nolint:staticcheck // The empty critical section is the point.
	h, done = s.Horizon(now)
	return v, h, done
}
