package versions

import (
	"slices"
	"sync"

	"github.com/varve/varve/kv"
)

// A Snapshot sees the writes up to Seq, less what has expired by Now. It holds no view.
// Instead, flushes and compactions keep the versions that it sees while it is open.
type Snapshot struct {
	Seq uint64
	Now int64
	// OfTxn is set before OpenSnapshot for the snapshot of a transaction.
	OfTxn bool

	older, newer *Snapshot
}

// A snapshotList is the open snapshots, in the order of their opening, which is also
// that of their sequence numbers.
type snapshotList struct {
	mu             sync.Mutex
	oldest, newest *Snapshot
	// expiryTimes are the times by which the running merges drop expired keys. No new
	// snapshot is given an earlier time, so a clock that steps back cannot show it a key
	// that is about to vanish.
	expiryTimes []int64
}

// OpenSnapshot sets snapshot to the present, and lists it until CloseSnapshot.
func (s *Set) OpenSnapshot(snapshot *Snapshot) {
	l := &s.snapshots
	l.mu.Lock()
	defer l.mu.Unlock()
	// The present is read under the lock. Otherwise a merge could take its horizon in
	// between, miss this snapshot, and drop a version that it sees.
	snapshot.Now = s.options.Now()
	snapshot.Seq = s.seq.Load()
	for _, now := range l.expiryTimes {
		snapshot.Now = max(snapshot.Now, now)
	}
	snapshot.older = l.newest
	if l.newest != nil {
		l.newest.newer = snapshot
	} else {
		l.oldest = snapshot
	}
	l.newest = snapshot
}

// CloseSnapshot undoes OpenSnapshot.
func (s *Set) CloseSnapshot(snapshot *Snapshot) {
	l := &s.snapshots
	l.mu.Lock()
	defer l.mu.Unlock()
	if snapshot.newer != nil {
		snapshot.newer.older = snapshot.older
	} else {
		l.newest = snapshot.older
	}
	if snapshot.older != nil {
		snapshot.older.newer = snapshot.newer
	} else {
		l.oldest = snapshot.newer
	}
	snapshot.older, snapshot.newer = nil, nil
}

// OldestSnapshotSeq returns kv.MaxSeq if no snapshot is open.
func (s *Set) OldestSnapshotSeq() uint64 {
	l := &s.snapshots
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.oldest == nil {
		return kv.MaxSeq
	}
	return l.oldest.Seq
}

// Snapshots returns how many are open, and the earliest of their times or kv.Never.
func (s *Set) Snapshots() (count int, earliest int64) {
	l := &s.snapshots
	l.mu.Lock()
	defer l.mu.Unlock()
	earliest = kv.Never
	for snapshot := l.oldest; snapshot != nil; snapshot = snapshot.newer {
		count++
		earliest = min(earliest, snapshot.Now)
	}
	return count, earliest
}

// A Horizon is what a flush or a compaction must keep for the open snapshots.
type Horizon struct {
	// Snapshots are their distinct sequence numbers, ascending. Each needs the newest
	// version of every key that is not above it.
	Snapshots []uint64
	// Now is the latest time by which an expired key may be dropped.
	Now int64
	// TxnSeq is that of the oldest open transaction, or kv.MaxSeq. A transaction finds
	// its conflicts in the store, so every key that was written after it must keep an
	// entry, even a tombstone that hides nothing. A plain snapshot needs no such trace.
	TxnSeq uint64
}

// OldestSeq returns kv.MaxSeq if there is no snapshot.
func (h Horizon) OldestSeq() uint64 {
	if len(h.Snapshots) == 0 {
		return kv.MaxSeq
	}
	return h.Snapshots[0]
}

// Horizon returns one whose time is not after now. It holds until done is called. A
// snapshot that it misses sees all that was visible before the call.
func (s *Set) Horizon(now int64) (h Horizon, done func()) {
	l := &s.snapshots
	l.mu.Lock()
	defer l.mu.Unlock()
	h = Horizon{Now: now, TxnSeq: kv.MaxSeq}
	for snapshot := l.oldest; snapshot != nil; snapshot = snapshot.newer {
		h.Snapshots = append(h.Snapshots, snapshot.Seq)
		h.Now = min(h.Now, snapshot.Now)
		if snapshot.OfTxn {
			h.TxnSeq = min(h.TxnSeq, snapshot.Seq)
		}
	}
	h.Snapshots = slices.Compact(h.Snapshots)
	expiryTime := h.Now
	l.expiryTimes = append(l.expiryTimes, expiryTime)
	return h, func() {
		l.mu.Lock()
		defer l.mu.Unlock()
		i := slices.Index(l.expiryTimes, expiryTime)
		l.expiryTimes = slices.Delete(l.expiryTimes, i, i+1)
	}
}
