package lsm

import (
	"iter"
	"time"

	"github.com/varve/varve/lsm/internal/reads"
)

// An Iterator walks the keys of a range in either direction, as they were when
// it was made. It serves one goroutine. Until it is closed it keeps that
// moment's memtables and tables alive. One that is never closed lets go of them,
// with a logged warning, once the garbage collector finds it unreachable.
//
// Each move reports whether the iterator is on a key. When one returns false,
// Err or Close tells an error from the end of the range. An error is final.
type Iterator struct{ inner reads.Iterator }

// Iter returns an iterator over r, which must be closed.
func (db *DB) Iter(r Range) *Iterator {
	it := new(Iterator)
	db.reader().OpenIterator(&it.inner, r.Start, r.End)
	return it
}

// First moves to the first key.
func (it *Iterator) First() bool { return it.inner.SeekGE(nil) }

// Last moves to the last key.
func (it *Iterator) Last() bool { return it.inner.Last() }

// SeekGE moves to the first key in the range that is at or after key.
func (it *Iterator) SeekGE(key []byte) bool { return it.inner.SeekGE(key) }

// SeekLT moves to the last key in the range that is before key.
func (it *Iterator) SeekLT(key []byte) bool { return it.inner.SeekLT(key) }

// Next moves to the next key. On a new iterator, or one that has run off the
// start, it is First.
func (it *Iterator) Next() bool {
	if it.inner.InBlockAhead() {
		it.inner.NextInBlock()
		return true
	}
	return it.inner.Next()
}

// Prev moves to the key before. On a new iterator, or one that has run off the
// end, it is Last.
func (it *Iterator) Prev() bool {
	if it.inner.InBlockBehind() {
		it.inner.PrevInBlock()
		return true
	}
	return it.inner.Prev()
}

// Key returns the current key, or nil if there is none. The slice is valid
// until the next move or Close, and must not be changed.
func (it *Iterator) Key() []byte { return it.inner.Key() }

// Value returns the current value, or nil if there is none. The slice is valid
// until the next move or Close, and must not be changed. A large value is read
// only now; if that fails, Value returns nil and the iterator stops with the error.
func (it *Iterator) Value() []byte {
	if value := it.inner.ReadyValue(); value != nil {
		return value
	}
	return it.inner.Value()
}

// Expiry returns when the current key expires, or the zero time.
func (it *Iterator) Expiry() time.Time { return it.inner.Expiry() }

// All yields the keys and values from first to last. Each pair is valid until
// the next. Check Err or Close afterwards.
func (it *Iterator) All() iter.Seq2[[]byte, []byte] {
	return func(yield func(key, value []byte) bool) {
		for ok := it.First(); ok && it.yieldPair(yield); {
			ok = it.Next()
		}
	}
}

// Backward is All from last to first.
func (it *Iterator) Backward() iter.Seq2[[]byte, []byte] {
	return func(yield func(key, value []byte) bool) {
		for ok := it.Last(); ok && it.yieldPair(yield); {
			ok = it.Prev()
		}
	}
}

// yieldPair reports whether the loop should go on. It does not after a value that
// could not be read.
func (it *Iterator) yieldPair(yield func(key, value []byte) bool) bool {
	value := it.Value()
	return value != nil && yield(it.Key(), value)
}

// Err returns the error that stopped the iterator, if one did.
func (it *Iterator) Err() error { return it.inner.Err() }

// Close releases the iterator and returns Err. A second call does no harm.
func (it *Iterator) Close() error { return it.inner.Close() }
