package commands

import (
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/varve/varve/kv"
	"github.com/varve/varve/lsm"
)

// A view is the clients' keys, through a snapshot or a transaction. Times are in
// Unix milliseconds.
//
// It keeps the store's first error, and then reads nothing and writes nothing. So
// a handler need not look at errors: its reply is replaced, and its writes undone.
type view struct {
	store  *Store
	reader lsm.Reader
	txn    *lsm.Txn // nil if it only reads
	err    error
	life   context.Context // ends a scan; nil for one that must finish
	refused

	// now is not before the reader's moment. If it is well ahead, as on a member of a
	// cluster whose clock has stood still, the view hides what has expired since.
	now                 int64
	ahead, timeMattered bool

	puts, deletes int
	valueBytes    int // read and written
	touched       map[*Watch]struct{}

	key, value []byte
}

// refused has the errors, if any, with which writes fail at once.
type refused struct{ putErr, deleteErr error }

// stored returns the store's name for a key. It is valid until the next call.
func (v *view) stored(key []byte) []byte {
	if len(v.store.prefix) == 0 {
		return key
	}
	v.key = append(append(v.key[:0], v.store.prefix...), key...)
	return v.key
}

func (v *view) found(err error) bool {
	if err != nil && !errors.Is(err, lsm.ErrNotFound) {
		v.err = cmp.Or(v.err, err)
	}
	return err == nil && v.err == nil
}

// get returns a value that is valid until the next get, and may be changed.
func (v *view) get(key []byte) (value []byte, found bool) {
	if v.ahead && !v.has(key) {
		return nil, false
	}
	var err error
	v.value, err = v.reader.AppendValue(v.value[:0], v.stored(key))
	v.valueBytes += len(v.value)
	return v.value, v.found(err)
}

// expiry returns kv.Never for a key that has none, or that is absent.
func (v *view) expiry(key []byte) (at int64, found bool) {
	t, err := v.reader.Expiry(v.stored(key))
	at = millis(t)
	if !v.found(err) || v.hides(at) {
		return kv.Never, false
	}
	return at, true
}

func millis(expiry time.Time) int64 {
	if expiry.IsZero() {
		return kv.Never
	}
	return expiry.UnixMilli()
}

func (v *view) hides(expiry int64) bool {
	hidden := v.ahead && expiry <= v.now
	v.timeMattered = v.timeMattered || hidden
	return hidden
}

func (v *view) has(key []byte) bool {
	_, found := v.expiry(key)
	return found
}

func (v *view) put(key, value []byte, expiry int64) {
	var at time.Time
	if expiry != kv.Never {
		at = time.UnixMilli(expiry)
	}
	if v.found(v.putErr) && v.found(v.txn.PutExpiring(v.stored(key), value, at)) {
		v.puts++
		v.wrote(key, len(value))
	}
}

func (v *view) remove(key []byte) {
	if v.found(v.deleteErr) && v.found(v.txn.Delete(v.stored(key))) {
		v.deletes++
		v.wrote(key, 0)
	}
}

func (v *view) clear() {
	for key := range v.store.watched {
		// As in Redis, only a key that was there counts as changed. This read is
		// not part of the command, which must do the same on every member.
		if found, err := v.reader.Has(v.stored([]byte(key))); found || err != nil {
			v.wrote([]byte(key), 0)
		}
	}
	if v.found(v.deleteErr) && v.found(v.txn.DeleteRange(lsm.Prefix(v.store.prefix))) {
		v.deletes++
	}
}

func (v *view) wrote(key []byte, valueBytes int) {
	v.valueBytes += valueBytes
	if len(v.store.watched) == 0 {
		return
	}
	for w := range v.store.watched[string(key)] {
		if v.touched == nil {
			v.touched = map[*Watch]struct{}{}
		}
		v.touched[w] = struct{}{}
	}
}

// scan gives fn the keys of r until it returns false. The iterator is for the value.
func (v *view) scan(r lsm.Range, reverse bool, fn func(key []byte, it *lsm.Iterator) bool) {
	if v.err != nil {
		return
	}
	it := v.reader.Iter(Within(v.store.prefix, r))
	next := it.Next
	if reverse {
		next = it.Prev
	}
	for next() && (v.life == nil || v.found(v.life.Err())) {
		if !v.hides(millis(it.Expiry())) && !fn(it.Key()[len(v.store.prefix):], it) {
			break
		}
	}
	v.found(it.Close())
}

// Within returns r with a prefix put on its keys.
func Within(prefix []byte, r lsm.Range) lsm.Range {
	if len(prefix) == 0 {
		return r
	}
	inner := lsm.Prefix(prefix)
	inner.Start = append(prefix[:len(prefix):len(prefix)], r.Start...)
	if r.End != nil {
		inner.End = append(prefix[:len(prefix):len(prefix)], r.End...)
	}
	return inner
}
