package versions

import (
	"slices"
	"sync"
	"sync/atomic"

	"github.com/varve/varve/internal/base/epoch"
	"github.com/varve/varve/kv"
)

// A Snapshot sees the writes up to Seq, less what has expired by Now. It holds no view.
// Instead, flushes and compactions keep the versions that it sees while it is open.
type Snapshot struct {
	Seq uint64
	Now int64
	// OfTxn is set before OpenSnapshot for the snapshot of a transaction.
	OfTxn bool

	stripe       *snapshotStripe
	older, newer *Snapshot // in that stripe
}

// A snapshotList is the open snapshots. It is striped, so that readers on different cores
// share no lock. No lock of it is held while another is taken.
//
// A merge and a snapshot that opens at the same time meet in one of two ways. If the merge
// comes to the snapshot's stripe second, it finds the snapshot. If it comes first, the
// snapshot reads the present afterwards, and so sees all that the merge may rely on.
type snapshotList struct {
	stripes [epoch.Stripes]snapshotStripe

	// minNow is the latest of expiryTimes, or nil if there are none. No new snapshot is
	// given an earlier time, so a clock that steps back cannot show it a key that is about
	// to vanish.
	minNow atomic.Pointer[int64]

	expiryMu    sync.Mutex
	expiryTimes []int64 // by which the running merges drop expired keys
}

// A snapshotStripe has its snapshots in the order of their opening, which is also that of
// their sequence numbers.
type snapshotStripe struct {
	mu             sync.Mutex
	oldest, newest *Snapshot
	_              [104]byte // keeps the stripes on cache lines of their own
}

// OpenSnapshot sets snapshot to the present, and lists it until CloseSnapshot.
func (s *Set) OpenSnapshot(snapshot *Snapshot) {
	stripe := &s.snapshots.stripes[epoch.Stripe()]
	stripe.mu.Lock()
	defer stripe.mu.Unlock()
	// The present is read under the lock. Otherwise a merge could take its horizon in
	// between, miss this snapshot, and drop a version that it sees.
	snapshot.Now = s.options.Now()
	snapshot.Seq = s.seq.Load()
	if minNow := s.snapshots.minNow.Load(); minNow != nil {
		snapshot.Now = max(snapshot.Now, *minNow)
	}
	snapshot.stripe = stripe
	snapshot.older = stripe.newest
	if stripe.newest != nil {
		stripe.newest.newer = snapshot
	} else {
		stripe.oldest = snapshot
	}
	stripe.newest = snapshot
}

// CloseSnapshot undoes OpenSnapshot.
func (*Set) CloseSnapshot(snapshot *Snapshot) {
	stripe := snapshot.stripe
	stripe.mu.Lock()
	defer stripe.mu.Unlock()
	if snapshot.newer != nil {
		snapshot.newer.older = snapshot.older
	} else {
		stripe.newest = snapshot.older
	}
	if snapshot.older != nil {
		snapshot.older.newer = snapshot.newer
	} else {
		stripe.oldest = snapshot.newer
	}
	snapshot.older, snapshot.newer = nil, nil
}

// each calls visit for each snapshot that stays open throughout, and perhaps for others.
func (l *snapshotList) each(visit func(*Snapshot)) {
	for i := range l.stripes {
		stripe := &l.stripes[i]
		stripe.mu.Lock()
		for snapshot := stripe.oldest; snapshot != nil; snapshot = snapshot.newer {
			visit(snapshot)
		}
		stripe.mu.Unlock()
	}
}

// OldestSnapshotSeq returns kv.MaxSeq if no snapshot is open.
func (s *Set) OldestSnapshotSeq() uint64 {
	oldest := uint64(kv.MaxSeq)
	for i := range s.snapshots.stripes {
		stripe := &s.snapshots.stripes[i]
		stripe.mu.Lock()
		if stripe.oldest != nil {
			oldest = min(oldest, stripe.oldest.Seq)
		}
		stripe.mu.Unlock()
	}
	return oldest
}

// Snapshots returns how many are open, and the earliest of their times or kv.Never.
func (s *Set) Snapshots() (count int, earliest int64) {
	earliest = kv.Never
	s.snapshots.each(func(snapshot *Snapshot) {
		count++
		earliest = min(earliest, snapshot.Now)
	})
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
	// The time is announced before the search. Otherwise a snapshot with an earlier time
	// could open in a stripe that the search has passed.
	l.addExpiryTime(now)
	defer l.removeExpiryTime(now)
	h = Horizon{Now: now, TxnSeq: kv.MaxSeq}
	l.each(func(snapshot *Snapshot) {
		h.Snapshots = append(h.Snapshots, snapshot.Seq)
		h.Now = min(h.Now, snapshot.Now)
		if snapshot.OfTxn {
			h.TxnSeq = min(h.TxnSeq, snapshot.Seq)
		}
	})
	slices.Sort(h.Snapshots)
	h.Snapshots = slices.Compact(h.Snapshots)
	expiryTime := h.Now
	l.addExpiryTime(expiryTime)
	return h, func() { l.removeExpiryTime(expiryTime) }
}

func (l *snapshotList) addExpiryTime(at int64) {
	l.expiryMu.Lock()
	defer l.expiryMu.Unlock()
	l.expiryTimes = append(l.expiryTimes, at)
	l.minNow.Store(new(slices.Max(l.expiryTimes)))
}

func (l *snapshotList) removeExpiryTime(at int64) {
	l.expiryMu.Lock()
	defer l.expiryMu.Unlock()
	i := slices.Index(l.expiryTimes, at)
	l.expiryTimes = slices.Delete(l.expiryTimes, i, i+1)
	if len(l.expiryTimes) == 0 {
		l.minNow.Store(nil)
		return
	}
	l.minNow.Store(new(slices.Max(l.expiryTimes)))
}
