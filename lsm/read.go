package lsm

import (
	"sync"

	"github.com/varve/varve/bloom"
	"github.com/varve/varve/kv"
	"github.com/varve/varve/sstable"
)

// A Reader reads a store. *DB and *Snapshot are Readers.
type Reader interface {
	// Get returns the value of key, which the caller owns, or ErrNotFound.
	Get(key []byte) ([]byte, error)
	// AppendValue appends the value of key to dst, and allocates only if dst is
	// too small. With an error it returns dst as it came.
	AppendValue(dst, key []byte) ([]byte, error)
	// Has reports whether key is present.
	Has(key []byte) (bool, error)
	// Iter returns an iterator over r, which must be closed.
	Iter(r Range) *Iterator

	isReader() // so that the interface can grow
}

func (*DB) isReader() {}

// Get returns the value of key, which the caller owns, or ErrNotFound.
func (db *DB) Get(key []byte) ([]byte, error) { return db.appendValue(nil, nil, key) }

// AppendValue appends the value of key to dst, and allocates only if dst is too
// small. With an error it returns dst as it came.
func (db *DB) AppendValue(dst, key []byte) ([]byte, error) { return db.appendValue(nil, dst, key) }

// Has reports whether key is present.
func (db *DB) Has(key []byte) (bool, error) { return db.find(nil, key, nil) }

func (db *DB) appendValue(at *Snapshot, dst, key []byte) ([]byte, error) {
	found, err := db.find(at, key, &dst)
	switch {
	case !found && err == nil:
		err = ErrNotFound
	case found && dst == nil:
		dst = []byte{}
	}
	return dst, err
}

var lookups = sync.Pool{New: func() any { return new(sstable.Lookup) }}

// find looks key up, as of a snapshot or, if that is nil, of now. It appends
// the value to *dst, unless dst is nil.
func (db *DB) find(at *Snapshot, key []byte, dst *[]byte) (bool, error) {
	defer db.gate.Exit(db.gate.Enter())
	v := db.view.Load()
	seq, ok := db.readSeq(at)
	if v == nil || !ok {
		return false, ErrClosed
	}
	hash := bloom.Sum(key)
	for _, g := range v.generations {
		var e kv.Entry
		if g.mem.Get(key, hash, seq, &e) {
			return deliver(&e, dst), nil
		}
	}
	l := lookups.Get().(*sstable.Lookup)
	l.Begin(db.tables.Cache(), key, hash, seq)
	defer func() {
		l.End()
		lookups.Put(l)
	}()
	for i := range v.runs {
		if e, err := v.runs[i].Find(l, key); e != nil || err != nil {
			return err == nil && deliver(e, dst), err
		}
	}
	return false, nil
}

// readSeq returns the sequence number to read at, once a view is in hand, and
// whether reading is still allowed.
func (db *DB) readSeq(at *Snapshot) (uint64, bool) {
	if at != nil {
		return at.seq, !at.closed.Load() && !db.closed.Load()
	}
	return db.seq.Load(), !db.closed.Load()
}

func deliver(e *kv.Entry, dst *[]byte) bool {
	if e.Kind == kv.Put && dst != nil {
		*dst = append(*dst, e.Value...)
	}
	return e.Kind == kv.Put
}
