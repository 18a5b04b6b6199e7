package commands

import (
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/varve/varve/kv"
	"github.com/varve/varve/lsm"
)

// A view gives a handler the clients' keys, through a snapshot or a transaction. Times
// are in Unix milliseconds.
//
// Its error is sticky: after the store's first failure, the view finds nothing and
// writes nothing. So a handler need not check errors. Its reply is replaced, and its
// writes are undone.
type view struct {
	store  *Store
	reader lsm.Reader
	txn    *lsm.Txn // nil if it only reads
	err    error
	life   context.Context // ends a scan; nil for one that must finish
	writeErrors

	// now is the time of the commands, and is never before the store's clock.
	now int64
	// ahead is set if now is past the store's clock, as on a member of a cluster that
	// has applied no entry lately. The view then hides the keys that expired in between.
	ahead bool
	// timeMattered is set once a reply has depended on now.
	timeMattered bool

	puts, deletes int
	valueBytes    int                 // read and written
	touched       map[*Watch]struct{} // the watches whose keys have been written

	key, value []byte // reused buffers
}

// writeErrors holds the errors, if any, with which puts and deletes fail at once.
type writeErrors struct{ putErr, deleteErr error }

// storedKey returns a client's key with the store's prefix. It is valid until the next
// call.
func (v *view) storedKey(key []byte) []byte {
	if len(v.store.prefix) == 0 {
		return key
	}
	v.key = append(append(v.key[:0], v.store.prefix...), key...)
	return v.key
}

// ok records err, unless it is ErrNotFound. It reports whether both this operation and
// all the earlier ones succeeded.
func (v *view) ok(err error) bool {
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
	v.value, err = v.reader.AppendValue(v.value[:0], v.storedKey(key))
	v.valueBytes += len(v.value)
	return v.value, v.ok(err)
}

// expiry returns when a key expires. That is kv.Never for a key that has no expiry, or
// that is absent.
func (v *view) expiry(key []byte) (at int64, found bool) {
	t, err := v.reader.Expiry(v.storedKey(key))
	at = millis(t)
	if !v.ok(err) || v.hides(at) {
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

// hides reports whether a key has expired by now, though the store still shows it.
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
	if v.ok(v.putErr) && v.ok(v.txn.PutExpiring(v.storedKey(key), value, at)) {
		v.puts++
		v.noteWrite(key, len(value))
	}
}

func (v *view) remove(key []byte) {
	if v.ok(v.deleteErr) && v.ok(v.txn.Delete(v.storedKey(key))) {
		v.deletes++
		v.noteWrite(key, 0)
	}
}

// clear deletes all the clients' keys, with one range delete.
func (v *view) clear() {
	for key := range v.store.watched {
		// As in Redis, only a key that was there counts as changed. This read is
		// not part of the command, which must do the same on every member.
		if found, err := v.reader.Has(v.storedKey([]byte(key))); found || err != nil {
			v.noteWrite([]byte(key), 0)
		}
	}
	if v.ok(v.deleteErr) && v.ok(v.txn.DeleteRange(lsm.Prefix(v.store.prefix))) {
		v.deletes++
	}
}

// noteWrite counts a write, and notes the watches that its commit will break.
func (v *view) noteWrite(key []byte, valueBytes int) {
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

// scan calls fn for each key of r until it returns false. fn may read the value from the
// iterator, so a scan that needs only keys loads no values.
func (v *view) scan(r lsm.Range, reverse bool, fn func(key []byte, it *lsm.Iterator) bool) {
	if v.err != nil {
		return
	}
	it := v.reader.Iter(Within(v.store.prefix, r))
	next := it.Next
	if reverse {
		next = it.Prev
	}
	for next() && (v.life == nil || v.ok(v.life.Err())) {
		if !v.hides(millis(it.Expiry())) && !fn(it.Key()[len(v.store.prefix):], it) {
			break
		}
	}
	v.ok(it.Close())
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
