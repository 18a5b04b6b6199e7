package lsm

import (
	"bytes"
	"iter"

	"github.com/varve/varve/kv"
)

// An Iterator walks the keys of a range in either direction, as they were when
// it was made. It serves one goroutine. Until it is closed it keeps that
// moment's memtables and tables alive.
//
// Each move reports whether the iterator is on a key. When one returns false,
// Err or Close tells an error from the end of the range. An error is final.
type Iterator struct {
	db    *DB
	at    *Snapshot // or nil
	scan  *scan     // nil once closed
	entry *kv.Entry // nil unless onKey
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
func (db *DB) Iter(r Range) *Iterator { return db.iter(nil, r) }

func (db *DB) iter(at *Snapshot, r Range) *Iterator {
	it := &Iterator{db: db, at: at}
	it.open(r)
	return it
}

func (it *Iterator) open(r Range) {
	v := it.db.refView()
	if seq, ok := it.db.readSeq(it.at); v != nil && ok {
		it.scan = newScan(v, seq, r)
		return
	}
	it.db.unref(v)
	it.err = ErrClosed
}

// usable reports whether the iterator may move, and stops it if not.
func (it *Iterator) usable() bool {
	if it.err == nil && it.scan != nil && !it.db.closed.Load() && (it.at == nil || !it.at.closed.Load()) {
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
	if s := it.scan; s.End != nil {
		return it.backward(s.merged.SeekLT(s.End))
	}
	return it.backward(it.scan.merged.Last())
}

// SeekGE moves to the first key in the range that is at or after key.
func (it *Iterator) SeekGE(key []byte) bool {
	if !it.usable() {
		return false
	}
	return it.forward(it.scan.merged.SeekGE(it.scan.clamp(key)))
}

// SeekLT moves to the last key in the range that is before key.
func (it *Iterator) SeekLT(key []byte) bool {
	if !it.usable() {
		return false
	}
	return it.backward(it.scan.merged.SeekLT(it.scan.clamp(key)))
}

// Next moves to the next key. On a new iterator, or one that has run off the
// start, it is First.
func (it *Iterator) Next() bool {
	switch {
	case !it.usable() || it.state == afterEnd:
		return false
	case it.state == onKey:
		return it.forward(it.scan.merged.Next())
	}
	return it.First()
}

// Prev moves to the key before. On a new iterator, or one that has run off the
// end, it is Last.
func (it *Iterator) Prev() bool {
	switch {
	case !it.usable() || it.state == beforeStart:
		return false
	case it.state == onKey:
		return it.backward(it.scan.merged.Prev())
	}
	return it.Last()
}

func (it *Iterator) forward(e *kv.Entry) bool {
	for s := it.scan; e != nil && (s.End == nil || bytes.Compare(e.Key, s.End) < 0); e = s.merged.Next() {
		if e.Kind == kv.Put {
			it.entry, it.state = s.own(e), onKey
			return true
		}
	}
	it.entry, it.state, it.err = nil, afterEnd, it.scan.merged.Err()
	return false
}

func (it *Iterator) backward(e *kv.Entry) bool {
	for s := it.scan; e != nil && (len(s.Start) == 0 || bytes.Compare(e.Key, s.Start) >= 0); e = s.merged.Prev() {
		if e.Kind == kv.Put {
			it.entry, it.state = s.own(e), onKey
			return true
		}
	}
	it.entry, it.state, it.err = nil, beforeStart, it.scan.merged.Err()
	return false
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
// until the next move or Close.
func (it *Iterator) Value() []byte {
	if it.entry == nil {
		return nil
	}
	return nonNil(it.scan.value(it.entry))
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
		for ok := it.First(); ok && yield(it.Key(), it.Value()); {
			ok = it.Next()
		}
	}
}

// Backward is All from last to first.
func (it *Iterator) Backward() iter.Seq2[[]byte, []byte] {
	return func(yield func(key, value []byte) bool) {
		for ok := it.Last(); ok && yield(it.Key(), it.Value()); {
			ok = it.Prev()
		}
	}
}

// Err returns the error that stopped the iterator, if one did.
func (it *Iterator) Err() error { return it.err }

// Close releases the iterator and returns Err. A second call does no harm.
func (it *Iterator) Close() error {
	if s := it.scan; s != nil {
		it.scan, it.entry = nil, nil
		it.db.unref(s.view)
		s.recycle()
	}
	return it.err
}
