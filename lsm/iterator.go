package lsm

import (
	"bytes"
	"iter"
	"time"

	"github.com/varve/varve/kv"
	"github.com/varve/varve/lsm/internal/txn"
)

// An Iterator walks the keys of a range in either direction, as they were when
// it was made. It serves one goroutine. Until it is closed it keeps that
// moment's memtables and tables alive. One that is never closed lets go of them,
// with a logged warning, once the garbage collector finds it unreachable.
//
// Each move reports whether the iterator is on a key. When one returns false,
// Err or Close tells an error from the end of the range. An error is final.
type Iterator struct {
	db    *DB
	at    *Snapshot    // or nil
	txn   *Txn         // or nil
	read  *txn.Stretch // for txn, since the last seek
	scan  *scan        // nil once closed
	entry *kv.Entry    // nil unless onKey
	rest  stride       // empty unless onKey
	state iteratorState
	err   error
}

type iteratorState uint8

const (
	unpositioned iteratorState = iota
	onKey
	beforeStart
	afterEnd
)

// Iter returns an iterator over r, which must be closed.
func (db *DB) Iter(r Range) *Iterator { return db.iter(nil, nil, r) }

func (db *DB) iter(at *Snapshot, txn *Txn, r Range) *Iterator {
	it := &Iterator{db: db, at: at, txn: txn}
	it.open(r)
	return it
}

func (it *Iterator) open(r Range) {
	for db := it.db; it.scan == nil; {
		if db.ended(it.at) {
			it.err = ErrClosed
			return
		}
		v := db.refView()
		var m moment
		if it.at != nil {
			m = it.at.moment
		} else {
			m = db.present(db.cfg.now())
		}
		// A view that has been replaced may lack some of the moment's writes, and
		// the scan would then take their place for a dead range.
		if v != nil && db.view.Load() == v {
			it.scan = newScan(it, v, m, r)
		} else {
			db.unref(v)
		}
	}
}

// usable reports whether the iterator may move, and stops it if not.
func (it *Iterator) usable() bool {
	if it.err == nil && it.scan != nil && !it.db.ended(it.at) {
		return true
	}
	it.stop()
	return false
}

func (it *Iterator) stop() {
	if it.entry = nil; it.err == nil {
		it.err = ErrClosed
	}
}

// First moves to the first key.
func (it *Iterator) First() bool { return it.SeekGE(nil) }

// Last moves to the last key.
func (it *Iterator) Last() bool {
	if !it.usable() {
		return false
	}
	return it.seekLT(it.scan.End)
}

// SeekGE moves to the first key in the range that is at or after key.
func (it *Iterator) SeekGE(key []byte) bool {
	if !it.usable() {
		return false
	}
	if key = it.scan.clamp(key); it.txn != nil {
		it.read = it.txn.reads.Seek(key)
	}
	e, err := it.scan.seekGE(key)
	return it.land(e, err, afterEnd)
}

// SeekLT moves to the last key in the range that is before key.
func (it *Iterator) SeekLT(key []byte) bool {
	if !it.usable() {
		return false
	}
	return it.seekLT(it.scan.clamp(key))
}

// seekLT takes nil for the end of all keys.
func (it *Iterator) seekLT(key []byte) bool {
	if it.txn != nil {
		it.read = it.txn.reads.Seek(key)
	}
	var e *kv.Entry
	if key == nil {
		e = it.scan.merged.Last()
	} else {
		e = it.scan.merged.SeekLT(key)
	}
	e, err := it.scan.nextLive(e, move{backward: true, seek: true})
	return it.land(e, err, beforeStart)
}

// Next moves to the next key. On a new iterator, or one that has run off the
// start, it is First.
func (it *Iterator) Next() bool {
	switch ahead := it.rest.ahead; {
	case !it.usable() || it.state == afterEnd:
		return false
	case len(ahead) > 0:
		it.entry, it.rest.ahead = &ahead[0], ahead[1:]
		return true
	case it.state == onKey:
		it.scan.giveBack(it.rest)
		return it.forward(it.scan.merged.Next())
	}
	return it.First()
}

// Prev moves to the key before. On a new iterator, or one that has run off the
// end, it is Last.
func (it *Iterator) Prev() bool {
	switch behind := it.rest.behind; {
	case !it.usable() || it.state == beforeStart:
		return false
	case len(behind) > 0:
		it.entry, it.rest.behind = &behind[len(behind)-1], behind[:len(behind)-1]
		return true
	case it.state == onKey:
		it.scan.giveBack(it.rest)
		return it.backward(it.scan.merged.Prev())
	}
	return it.Last()
}

// plain reports whether e needs nothing but a look at the range.
func (it *Iterator) plain(e *kv.Entry) bool {
	return e != nil && e.Kind == kv.Put && it.scan.mask.Empty() && it.txn == nil
}

func (it *Iterator) forward(e *kv.Entry) bool {
	if s := it.scan; it.plain(e) && kv.Below(e.Key, s.End) {
		it.entry, it.rest = s.prepare(e), s.stride(false)
		return true
	}
	e, err := it.scan.nextLive(e, move{})
	return it.land(e, err, afterEnd)
}

func (it *Iterator) backward(e *kv.Entry) bool {
	if s := it.scan; it.plain(e) && (len(s.Start) == 0 || bytes.Compare(e.Key, s.Start) >= 0) {
		it.entry, it.rest = s.prepare(e), s.stride(true)
		return true
	}
	e, err := it.scan.nextLive(e, move{backward: true})
	return it.land(e, err, beforeStart)
}

// land ends a move: on e or, if that is nil, at the end that it was heading for.
func (it *Iterator) land(e *kv.Entry, err error, end iteratorState) bool {
	if it.rest = (stride{}); it.txn != nil {
		it.noteRead(e, end)
	}
	if e == nil {
		it.entry, it.state, it.err = nil, end, err
		return false
	}
	it.entry, it.state = it.scan.prepare(e), onKey
	return true
}

func (it *Iterator) noteRead(e *kv.Entry, end iteratorState) {
	switch s := it.scan; {
	case s.empty():
	case e != nil:
		it.read.Down(e.Key)
		if it.read.Through(e.Key); s.merged.Child() >= s.firstMem {
			it.txn.reads.Found(e.Expiry())
		}
	case end == afterEnd:
		it.read.Up(s.End)
	default:
		it.read.Down(s.Start)
	}
}

// Key returns the current key, or nil if there is none. The slice is valid
// until the next move or Close, and must not be changed.
func (it *Iterator) Key() []byte {
	if it.entry == nil {
		return nil
	}
	return nonNil(it.entry.Key)
}

// Value returns the current value, or nil if there is none. The slice is valid
// until the next move or Close, and must not be changed. A large value is read
// only now; if that fails, Value returns nil and the iterator stops with the error.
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

func nonNil(b []byte) []byte {
	if b == nil {
		return []byte{}
	}
	return b
}

// All yields the keys and values from first to last. Each pair is valid until
// the next. Check Err or Close afterwards.
func (it *Iterator) All() iter.Seq2[[]byte, []byte] {
	return func(yield func(key, value []byte) bool) {
		for ok := it.First(); ok && it.give(yield); {
			ok = it.Next()
		}
	}
}

// Backward is All from last to first.
func (it *Iterator) Backward() iter.Seq2[[]byte, []byte] {
	return func(yield func(key, value []byte) bool) {
		for ok := it.Last(); ok && it.give(yield); {
			ok = it.Prev()
		}
	}
}

func (it *Iterator) give(yield func(key, value []byte) bool) bool {
	value := it.Value()
	return value != nil && yield(it.Key(), value)
}

// Err returns the error that stopped the iterator, if one did.
func (it *Iterator) Err() error { return it.err }

// Close releases the iterator and returns Err. A second call does no harm.
func (it *Iterator) Close() error {
	if s := it.scan; s != nil {
		it.scan, it.entry, it.rest = nil, nil, stride{}
		s.close()
	}
	return it.err
}
