package reads

import (
	"bytes"
	"math"

	"github.com/varve/varve/internal/base/merge"
	"github.com/varve/varve/kv"
	"github.com/varve/varve/lsm/internal/compactor"
	"github.com/varve/varve/lsm/internal/deadranges"
	"github.com/varve/varve/lsm/internal/txn"
)

// This file takes a scan from one live entry to the next. Between them may lie any
// number of dead ones: tombstones, expired keys, keys under a range delete, and
// placeholders for keys that were written after the scan's moment. A scan that has
// walked many remembers their range, so that later scans jump it: in the store's
// dead ranges if it is dead for every new reader, and otherwise in its own.

const (
	// A range is worth remembering once it has taken so many steps. The threshold is
	// lower for seeks, since they are what repeats, as at the head of a queue.
	stepsToRememberASeek = 16
	stepsToRememberAWalk = 32
	// A jump, or a table's placeholder, takes about as long as so many steps.
	stepsPerJump = 16
)

// deadEntries is the part of a scan that deals with them.
type deadEntries struct {
	// private is the dead ranges of the scan's snapshot or transaction. A scan that
	// has neither makes its own when it first needs them.
	private *deadranges.Private
	// privateRanges is what private had when it was last valid for this scan.
	privateRanges *deadranges.Set
	txn           *txn.State // or nil
	txnWrites     uint64
	ownsPrivate   bool

	// Of the move that is under way:
	dead    int         // dead entries, and jumps over them
	lastKey []byte      // of the last of those
	whole   deadStretch // all of them
	inStore deadStretch // those since the last that is dead only for this reader

	waste compactor.Waste
}

func (d *deadEntries) startDead(at *Snapshot, t *txn.State) {
	if at != nil {
		d.private = &at.ownDeadRanges
		d.privateRanges = d.private.Current()
	}
	if t != nil {
		d.txn, d.txnWrites = t, uint64(t.Writes.Entries)
	}
}

func (d *deadEntries) stopDead() {
	if d.ownsPrivate {
		d.private.Close()
	}
	d.private, d.privateRanges, d.ownsPrivate = nil, nil, false
	d.txn, d.txnWrites = nil, 0
}

// A move is how the merged cursor came to an entry.
type move struct {
	backward, seek bool
	from           []byte // where a forward seek began
}

// A deadStretch is consecutive dead entries that one move has passed.
type deadStretch struct {
	open     bool
	firstKey []byte
	// takesFirst says that firstKey is itself dead. That of a placeholder may not be,
	// since the move before may have ended on a live entry of the same key.
	takesFirst bool
	steps      int
	jumps      int
	deadFrom   int64
}

// extend opens the stretch at the dead entry e, unless it is open.
func (d *deadStretch) extend(e *kv.Entry, m move, firstOfMove bool) {
	if d.open {
		return
	}
	key, takesFirst := e.Key, !merge.IsPlaceholder(e)
	if firstOfMove && m.seek && !m.backward {
		key, takesFirst = m.from, true
	}
	*d = deadStretch{open: true, firstKey: append(d.firstKey[:0], key...), takesFirst: takesFirst, deadFrom: math.MinInt64}
}

// finish closes the stretch just short of a key, and reports whether it is worth
// remembering. One jump alone is not, since that is what remembering would leave.
func (d *deadStretch) finish(limit []byte, m move) (deadranges.Finding, bool) {
	wasOpen := d.open
	d.open = false
	saved := d.steps + stepsPerJump*max(d.jumps-1, 0)
	if !wasOpen || saved < stepsToRememberASeek || !m.seek && saved < stepsToRememberAWalk {
		return deadranges.Finding{}, false
	}
	f := deadranges.Finding{Start: d.firstKey, End: limit, DeadFrom: d.deadFrom, Entries: saved}
	switch {
	case m.backward && d.takesFirst:
		f.Start, f.End = kv.After(limit), kv.After(d.firstKey)
	case m.backward:
		f.Start, f.End = kv.After(limit), d.firstKey
	case !d.takesFirst:
		f.Start = kv.After(d.firstKey)
	}
	return f, true
}

// hasOwnWrites reports whether the scan merges a transaction's writes over the store. What
// is dead for such a scan may be live in the store, and the other way round.
func (s *scan) hasOwnWrites() bool { return s.firstMem > 0 }

// seekGE returns the first live entry from key on.
func (s *scan) seekGE(key []byte) (*kv.Entry, error) {
	if r := s.privateRanges.Find(key, s.now); r != nil {
		key = r.End
	}
	// A transaction may have put a key in a range that is dead in the store.
	if r := s.deadRanges.Find(key, s.now); r != nil && !s.hasOwnWrites() {
		key = r.End
	}
	return s.nextLive(s.merged.SeekGE(key), move{seek: true, from: key})
}

// nextLive returns e or, if that is dead, the next live entry in the range, or nil.
func (s *scan) nextLive(e *kv.Entry, m move) (*kv.Entry, error) {
	s.whole.open, s.inStore.open = false, false
	for s.dead = 0; e != nil; s.dead++ {
		if m.backward && bytes.Compare(e.Key, s.start) < 0 || !m.backward && !kv.Below(e.Key, s.end) {
			e = nil
			break
		}
		rangeDelete, deletedBy, err := s.mask.Hider(e, s.merged.Child())
		if err != nil {
			return nil, err
		}
		if rangeDelete == nil && e.Live(s.now) {
			break
		}
		e = s.passDead(e, rangeDelete, deletedBy, m)
	}
	if err := s.merged.Err(); err != nil {
		return nil, err
	}
	if s.dead > 0 {
		// A stretch that reaches the live key lets the next scan land on that in one jump.
		// At the end of the range it stops short, or each put at the tail of a queue would cut it.
		limit := s.lastKey
		if e != nil {
			limit = e.Key
		}
		s.finishMove(limit, m)
	}
	return e, nil
}

// passDead moves on from the dead entry e, as far as is known to be dead, and
// returns the entry that it comes to. If a range delete hides e, deletedBy is the
// child that has it.
func (s *scan) passDead(e *kv.Entry, rangeDelete *kv.Span, deletedBy int, m move) *kv.Entry {
	child := s.merged.Child()
	fromTxn := child < s.firstMem || rangeDelete != nil && deletedBy < s.firstMem
	privateRange := s.privateRanges.Find(e.Key, s.now)
	var storeRange *deadranges.Range
	if privateRange == nil && !fromTxn {
		storeRange = s.deadRanges.Find(e.Key, s.now)
	}

	// What a transaction has deleted may be live in the store.
	deadInStore := !fromTxn && (privateRange == nil || !s.hasOwnWrites())
	if !deadInStore {
		s.finishStoreStretch(s.lastKey, m)
	}
	step := deadStretch{deadFrom: math.MinInt64}
	switch {
	case privateRange != nil:
		step.jumps, step.deadFrom = 1, privateRange.DeadFrom
	case storeRange != nil:
		step.jumps, step.deadFrom = 1, storeRange.DeadFrom
	case merge.IsPlaceholder(e) && child >= s.firstRun:
		step.steps = stepsPerJump
	default:
		step.steps = 1
	}
	if rangeDelete == nil && e.Kind.Expires() {
		step.deadFrom = max(step.deadFrom, e.Expiry())
	}
	s.record(e, &step, deadInStore, m)

	switch {
	case privateRange != nil:
		return s.merged.Skip(0, privateRange.Start, privateRange.End)
	case storeRange != nil:
		return s.merged.Skip(s.firstMem, storeRange.Start, storeRange.End)
	case rangeDelete != nil && deletedBy < child:
		return s.merged.Skip(deletedBy+1, rangeDelete.Start, rangeDelete.End)
	case m.backward:
		return s.merged.Prev()
	default:
		return s.merged.Next()
	}
}

// record adds one step over the dead entry e to the stretches.
func (s *scan) record(e *kv.Entry, step *deadStretch, deadInStore bool, m move) {
	s.lastKey = append(s.lastKey[:0], e.Key...)
	s.whole.extend(e, m, s.dead == 0)
	s.whole.add(step)
	if !deadInStore {
		return
	}
	s.inStore.extend(e, m, s.dead == 0)
	if merge.IsPlaceholder(e) {
		// Its key is probably live by now, so it is no reason to tell the store.
		s.inStore.deadFrom = max(s.inStore.deadFrom, step.deadFrom)
		return
	}
	s.inStore.add(step)
	s.waste.NewestSeq = max(s.waste.NewestSeq, e.Seq)
}

func (d *deadStretch) add(step *deadStretch) {
	d.steps += step.steps
	d.jumps += step.jumps
	d.deadFrom = max(d.deadFrom, step.deadFrom)
}

// finishStoreStretch tells the store of the entries passed since the last one that
// was dead only for this reader.
func (s *scan) finishStoreStretch(limit []byte, m move) {
	if s.inStore.open {
		s.noteWaste(s.inStore.firstKey, s.lastKey, s.inStore.steps+stepsPerJump*s.inStore.jumps)
	}
	f, worthwhile := s.inStore.finish(limit, m)
	if !worthwhile {
		return
	}
	f.Seq = s.seq
	s.store.pipeline.ReportDeadRange(f)
	if set := s.store.pipeline.DeadRanges.Current(); set != nil && set.ValidAt(s.seq) {
		s.deadRanges = set
	}
}

// finishMove remembers what a move has passed, up to just short of a key.
func (s *scan) finishMove(limit []byte, m move) {
	s.finishStoreStretch(limit, m)
	f, worthwhile := s.whole.finish(limit, m)
	if !worthwhile {
		return
	}
	if r := s.deadRanges.Find(f.Start, s.now); r != nil && !s.hasOwnWrites() && bytes.Compare(f.End, r.End) <= 0 {
		return // The store has it.
	}
	if s.private == nil {
		s.private, s.ownsPrivate = new(deadranges.Private), true
	}
	f.Seq = s.txnWrites
	writesNow := s.txnWrites
	if s.txn != nil {
		writesNow = uint64(s.txn.Writes.Entries)
	}
	s.private.Add(f, writesNow, &s.store.privateDeadRanges)
	if set := s.private.Current(); set.ValidAt(s.txnWrites) {
		s.privateRanges = set
	}
}
