// Package readers keeps track of a store's open snapshots and iterators, and so of
// what a merge may not drop.
package readers

import (
	"slices"
	"sync"

	"github.com/varve/varve/kv"
)

// A Snapshot is a place in the list. It sees the writes up to Seq, less what has
// expired by Now.
type Snapshot struct {
	Seq uint64
	Now int64
	// OfTxn is set before Add for the snapshot of a transaction.
	OfTxn        bool
	older, newer *Snapshot
}

// Snapshots lists the open ones, in the order of their creation.
type Snapshots struct {
	mu             sync.Mutex
	oldest, newest *Snapshot
	// The times by which running merges judge. No new snapshot is earlier, so a
	// clock that steps back cannot show it a key that is about to be dropped.
	judging []int64
}

// Add lists s at the present, which it reads under its lock so that no Horizon falls
// between the two.
func (l *Snapshots) Add(s *Snapshot, present func() (seq uint64, now int64)) {
	l.mu.Lock()
	defer l.mu.Unlock()
	s.Seq, s.Now = present()
	for _, now := range l.judging {
		s.Now = max(s.Now, now)
	}
	s.older = l.newest
	if s.older != nil {
		s.older.newer = s
	} else {
		l.oldest = s
	}
	l.newest = s
}

// Remove undoes Add.
func (l *Snapshots) Remove(s *Snapshot) (wasOldest bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if s.newer != nil {
		s.newer.older = s.older
	} else {
		l.newest = s.older
	}
	wasOldest = s.older == nil
	if wasOldest {
		l.oldest = s.newer
	} else {
		s.older.newer = s.newer
	}
	s.older, s.newer = nil, nil
	return wasOldest
}

// OldestSeq returns that of the oldest open snapshot, or kv.MaxSeq if there is none.
func (l *Snapshots) OldestSeq() uint64 {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.oldest == nil {
		return kv.MaxSeq
	}
	return l.oldest.Seq
}

// Each yields the time of each snapshot.
func (l *Snapshots) Each(yield func(now int64)) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for s := l.newest; s != nil; s = s.older {
		yield(s.Now)
	}
}

// A Horizon is what a merge must keep: the versions that each of the snapshots
// sees, and whatever expires after Now.
type Horizon struct {
	Snapshots []uint64 // distinct, ascending
	Now       int64
	// TxnSeq is that of the oldest open transaction, or kv.MaxSeq. A transaction finds
	// its conflicts in the store, so every key that was written after it must keep an
	// entry, even a tombstone that hides nothing. A plain snapshot needs no such trace.
	TxnSeq uint64
}

// OldestSeq is kv.MaxSeq if there is no snapshot.
func (h Horizon) OldestSeq() uint64 {
	if len(h.Snapshots) == 0 {
		return kv.MaxSeq
	}
	return h.Snapshots[0]
}

// Horizon is not after now, and holds until done. A snapshot that it misses sees
// all that was committed before the call.
func (l *Snapshots) Horizon(now int64) (h Horizon, done func()) {
	l.mu.Lock()
	defer l.mu.Unlock()
	h.TxnSeq = kv.MaxSeq
	for s := l.newest; s != nil; s = s.older {
		now, h.Snapshots = min(now, s.Now), append(h.Snapshots, s.Seq)
		if s.OfTxn {
			h.TxnSeq = s.Seq
		}
	}
	slices.Reverse(h.Snapshots)
	h.Snapshots, h.Now, l.judging = slices.Compact(h.Snapshots), now, append(l.judging, now)
	return h, func() {
		l.mu.Lock()
		defer l.mu.Unlock()
		i := slices.Index(l.judging, now)
		l.judging = slices.Delete(l.judging, i, i+1)
	}
}
