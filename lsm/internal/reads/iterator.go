package reads

import (
	"bytes"
	"time"

	"github.com/varve/varve/lsm/internal/scheduler"

	"github.com/varve/varve/kv"
	"github.com/varve/varve/lsm/internal/storeerr"
	"github.com/varve/varve/lsm/internal/txn"
)

// An Iterator is what an lsm.Iterator is made of, and that type describes its methods.
// The zero Iterator is closed.
//
// It keeps only the current entry and the error, since it is allocated for each use. The
// rest is in its scan, which goes back to a pool at Close.
type Iterator struct {
	scan  *scan     // nil once closed
	entry *kv.Entry // nil unless the scan is onKey
	err   error
}

// A reader is what a scan reads for.
type reader struct {
	scheduler *scheduler.Scheduler // the store's, which every move asks whether it has stopped
	at        *Snapshot            // or nil
	txn       *txn.State           // or nil
}

// isOpen reports whether the store, and the snapshot if there is one, are still open.
func (r *reader) isOpen() bool {
	return !r.scheduler.Stopped() && (r.at == nil || !r.at.closed.Load())
}

// progress is how far the iterator of a scan has come.
type progress struct {
	state position
	rest  blockRun     // empty unless onKey
	read  *txn.Stretch // what a transaction has passed since the last seek
}

type position uint8

const (
	unpositioned position = iota
	onKey
	beforeStart
	afterEnd
)

// OpenIterator makes a zero iterator read the keys in [start, end) as they are now. A nil
// end is unbounded.
func (s *Store) OpenIterator(it *Iterator, start, end []byte) {
	for !s.ended(nil) {
		now := s.cfg.Now()
		v, seq := s.versions.Acquire()
		if v == nil {
			break
		}
		if m, ok := s.momentAt(seq, now); ok {
			it.scan = newScan(s, reader{scheduler: s.scheduler}, v, m, start, end)
			return
		}
		v.Release()
	}
	it.err = storeerr.ErrClosed
}

// OpenIterator is Store.OpenIterator as of the snapshot. If t is not nil, the iterator
// sees that transaction's writes so far, and notes its reads there.
func (s *Snapshot) OpenIterator(it *Iterator, t *txn.State, start, end []byte) {
	if !s.Ended() {
		if v := s.store.versions.AcquireView(); v != nil {
			it.scan = newScan(s.store, reader{scheduler: s.store.scheduler, at: s, txn: t}, v, s.moment, start, end)
			return
		}
	}
	it.err = storeerr.ErrClosed
}

// usable reports whether the iterator may move, and stops it if not.
func (it *Iterator) usable() bool {
	if it.err == nil && it.scan != nil && it.scan.reader.isOpen() {
		return true
	}
	it.stop()
	return false
}

func (it *Iterator) stop() {
	it.entry = nil
	if it.err == nil {
		it.err = storeerr.ErrClosed
	}
}

// Last moves to the last key.
func (it *Iterator) Last() bool { return it.usable() && it.seekLT(it.scan.end) }

// SeekGE moves to the first key that is at or after key.
func (it *Iterator) SeekGE(key []byte) bool {
	if !it.usable() {
		return false
	}
	key = it.scan.clamp(key)
	if it.scan.reader.txn != nil {
		it.scan.read = it.scan.reader.txn.Reads.Seek(key)
	}
	e, err := it.scan.seekGE(key)
	return it.endMove(e, err, afterEnd)
}

// SeekLT moves to the last key that is before key.
func (it *Iterator) SeekLT(key []byte) bool { return it.usable() && it.seekLT(it.scan.clamp(key)) }

// seekLT takes nil for the end of all keys.
func (it *Iterator) seekLT(key []byte) bool {
	if it.scan.reader.txn != nil {
		it.scan.read = it.scan.reader.txn.Reads.Seek(key)
	}
	var e *kv.Entry
	if key == nil {
		e = it.scan.merged.Last()
	} else {
		e = it.scan.merged.SeekLT(key)
	}
	e, err := it.scan.nextLive(e, move{backward: true, seek: true})
	return it.endMove(e, err, beforeStart)
}

// InBlockAhead, NextInBlock and their opposites are the usual case of Next and Prev. Each is
// small enough to be inlined, so that a program's step costs only one call.

// InBlockAhead reports whether NextInBlock may be called in place of Next.
func (it *Iterator) InBlockAhead() bool {
	return it.entry != nil && it.scan.rest.taken < len(it.scan.rest.ahead) && it.scan.reader.isOpen()
}

// NextInBlock moves to the next key.
func (it *Iterator) NextInBlock() {
	run := &it.scan.rest
	it.entry = &run.ahead[run.taken]
	run.taken++
}

// InBlockBehind reports whether PrevInBlock may be called in place of Prev.
func (it *Iterator) InBlockBehind() bool {
	return it.entry != nil && len(it.scan.rest.behind) > 0 && it.scan.reader.isOpen()
}

// PrevInBlock moves to the key before.
func (it *Iterator) PrevInBlock() {
	run := &it.scan.rest
	last := len(run.behind) - 1
	it.entry = &run.behind[last]
	run.behind = run.behind[:last]
}

// Next moves to the next key.
func (it *Iterator) Next() bool {
	switch {
	case !it.usable() || it.scan.state == afterEnd:
		return false
	case it.scan.state == onKey:
		it.scan.giveBack()
		return it.forward(it.scan.merged.Next())
	}
	return it.SeekGE(nil)
}

// Prev moves to the key before.
func (it *Iterator) Prev() bool {
	switch {
	case !it.usable() || it.scan.state == beforeStart:
		return false
	case it.scan.state == onKey:
		it.scan.giveBack()
		return it.backward(it.scan.merged.Prev())
	}
	return it.Last()
}

// isPlain reports whether e is live if it is in the range, and no transaction needs to
// hear of it. Most entries are, and they take the short way through a move.
func (it *Iterator) isPlain(e *kv.Entry) bool {
	return e != nil && e.Kind == kv.Put && it.scan.mask.Empty() && it.scan.reader.txn == nil
}

// forward ends a step that has brought the merged cursor to e.
func (it *Iterator) forward(e *kv.Entry) bool {
	if s := it.scan; it.isPlain(e) && kv.Below(e.Key, s.end) {
		it.entry = s.prepare(e)
		s.takeBlockRun(false)
		return true
	}
	e, err := it.scan.nextLive(e, move{})
	return it.endMove(e, err, afterEnd)
}

// backward is forward for the other direction.
func (it *Iterator) backward(e *kv.Entry) bool {
	if s := it.scan; it.isPlain(e) && (len(s.start) == 0 || bytes.Compare(e.Key, s.start) >= 0) {
		it.entry = s.prepare(e)
		s.takeBlockRun(true)
		return true
	}
	e, err := it.scan.nextLive(e, move{backward: true})
	return it.endMove(e, err, beforeStart)
}

// endMove puts the iterator on e or, if that is nil, at the end that it was heading for.
func (it *Iterator) endMove(e *kv.Entry, err error, end position) bool {
	it.scan.rest = blockRun{}
	if it.scan.reader.txn != nil {
		it.scan.noteRead(e, end)
	}
	if e == nil {
		it.entry = nil
		it.scan.state = end
		it.err = err
		return false
	}
	it.entry = it.scan.prepare(e)
	it.scan.state = onKey
	return true
}

// noteRead extends what the transaction has read to where a move has ended. That takes in
// the absent keys on the way, since a put of one of those would be a conflict too.
func (s *scan) noteRead(e *kv.Entry, end position) {
	switch {
	case isEmptyRange(s.start, s.end):
	case e != nil:
		s.read.Down(e.Key)
		s.read.Through(e.Key)
		if s.merged.Child() >= s.firstMem { // Otherwise it is the transaction's own write.
			s.reader.txn.Reads.Found(e.Expiry())
		}
	case end == afterEnd:
		s.read.Up(s.end)
	default:
		s.read.Down(s.start)
	}
}

// Key returns the current key, or nil.
func (it *Iterator) Key() []byte {
	if it.entry == nil {
		return nil
	}
	return nonNil(it.entry.Key)
}

// ReadyValue is the usual case of Value, and is inlined as NextInBlock is. If it returns
// nil, the caller must ask Value.
func (it *Iterator) ReadyValue() []byte {
	if it.entry == nil || it.scan.valuePending || !it.scan.reader.isOpen() {
		return nil
	}
	return it.entry.Value
}

// Value returns the current value, which it reads if it is large, or nil.
func (it *Iterator) Value() []byte {
	if it.entry != nil && it.usable() && it.scan.valuePending {
		if it.err = it.scan.loadValue(); it.err != nil {
			it.entry = nil
		}
	}
	if it.entry == nil {
		return nil
	}
	return nonNil(it.entry.Value)
}

// Expiry returns when the current key expires, or the zero time.
func (it *Iterator) Expiry() time.Time {
	if it.entry == nil || !it.entry.Kind.Expires() {
		return time.Time{}
	}
	return time.UnixMilli(it.scan.expiry)
}

// Err returns the error that stopped the iterator, if one did.
func (it *Iterator) Err() error { return it.err }

// Close releases the iterator and returns Err.
func (it *Iterator) Close() error {
	if s := it.scan; s != nil {
		it.scan = nil
		it.entry = nil
		s.close()
	}
	return it.err
}

// DeadPassed returns how many dead entries, or jumps over them, the last move took. It is
// for tests.
func (it *Iterator) DeadPassed() int { return it.scan.dead }

func isEmptyRange(start, end []byte) bool { return end != nil && bytes.Compare(end, start) <= 0 }
