package lsm

import (
	"sync"
	"time"

	"github.com/varve/varve/bloom"
	"github.com/varve/varve/internal/format/values"
	"github.com/varve/varve/kv"
	"github.com/varve/varve/lsm/internal/tablecache"
	"github.com/varve/varve/sstable"
)

// A Reader reads a store. *DB, *Snapshot and *Txn are Readers.
type Reader interface {
	// Get returns the value of key, which the caller owns, or ErrNotFound.
	Get(key []byte) ([]byte, error)
	// AppendValue appends the value of key to dst, and allocates only if dst is
	// too small. With an error it returns dst as it came.
	AppendValue(dst, key []byte) ([]byte, error)
	// Has reports whether key is present.
	Has(key []byte) (bool, error)
	// Expiry returns when key expires, the zero time if it never does, or
	// ErrNotFound.
	Expiry(key []byte) (time.Time, error)
	// Iter returns an iterator over r, which must be closed.
	Iter(r Range) *Iterator

	isReader() // so that the interface can grow
}

func (*DB) isReader() {}

// Get returns the value of key, which the caller owns, or ErrNotFound.
func (db *DB) Get(key []byte) ([]byte, error) { return db.AppendValue(nil, key) }

// AppendValue appends the value of key to dst, and allocates only if dst is too
// small. With an error it returns dst as it came.
func (db *DB) AppendValue(dst, key []byte) ([]byte, error) {
	return db.find(nil, key, dst, true).value()
}

// Has reports whether key is present.
func (db *DB) Has(key []byte) (bool, error) { return db.find(nil, key, nil, false).has() }

// Expiry returns when key expires, the zero time if it never does, or ErrNotFound.
func (db *DB) Expiry(key []byte) (time.Time, error) { return db.find(nil, key, nil, false).time() }

// An answer is what a lookup came to.
type answer struct {
	dst    []byte // with the value appended, if that was wanted
	seq    uint64 // zero if the key is absent
	expiry int64
	err    error
}

func (a answer) has() (bool, error) { return a.seq > 0, a.err }

func (a answer) value() ([]byte, error) {
	switch {
	case a.seq > 0:
		return nonNil(a.dst), nil
	case a.err == nil:
		a.err = ErrNotFound
	}
	return a.dst, a.err
}

func (a answer) time() (time.Time, error) {
	if _, err := a.value(); err != nil || a.expiry == kv.Never {
		return time.Time{}, err
	}
	return time.UnixMilli(a.expiry), nil
}

// A lookup is the buffers of one get.
type lookup struct {
	sstable.Lookup
	values values.Reader
}

var lookups = sync.Pool{New: func() any { return new(lookup) }}

// find looks key up, as of a snapshot or, if that is nil, of now.
func (db *DB) find(at *Snapshot, key, dst []byte, wantValue bool) answer {
	if db.ended(nil) {
		return answer{dst: dst, err: ErrClosed}
	}
	v, loan := db.borrowView()
	if v == nil {
		return answer{dst: dst, err: ErrClosed}
	}
	defer loan.Return()
	seq := db.seq.Load()
	if at != nil {
		seq = at.seq
	}
	if db.ended(at) {
		return answer{dst: dst, err: ErrClosed}
	}

	hash := bloom.Sum(key)
	var e kv.Entry
	if v.findInMemtables(key, hash, seq, &e) {
		return db.judge(at, &e, dst, wantValue)
	}
	// From here on the get may wait for the disk, so it lets go of the memtables.
	loan.MoveTo(&v.tableRefs)
	return db.findInTables(v, at, seq, key, hash, dst, wantValue)
}

func (v *view) findInMemtables(key []byte, hash bloom.Hash, seq uint64, e *kv.Entry) bool {
	for _, mem := range v.mems {
		if mem.Find(key, hash, seq, e) {
			return true
		}
	}
	return false
}

// findInTables is the second half of find. The caller holds the tables of v.
func (db *DB) findInTables(v *view, at *Snapshot, seq uint64, key []byte, hash bloom.Hash, dst []byte, wantValue bool) answer {
	l := lookups.Get().(*lookup)
	defer lookups.Put(l)
	l.Begin(db.tables.Cache(), key, hash, seq)
	defer l.End()
	e, _, err := tablecache.Find(v.runs, &l.Lookup, key)
	if e == nil || err != nil {
		return answer{dst: dst, err: err}
	}
	if !e.Kind.IsPointer() || !wantValue {
		return db.judge(at, e, dst, wantValue)
	}
	a := db.judge(at, e, dst, false)
	if a.seq == 0 {
		return a
	}
	pointer := values.PointerOf(e)
	l.End() // The cache may not stay pinned while the value file is read.
	if a.dst, err = db.tables.AppendValueAt(dst, &l.values, pointer); err != nil {
		return answer{dst: dst, err: err}
	}
	return a
}

// ended reports whether the store, or the snapshot if there is one, is closed or
// was never opened.
func (db *DB) ended(at *Snapshot) bool {
	return db.neverOpened() || db.closed.Load() || at != nil && at.closed.Load()
}

// judge turns the newest entry of a key into an answer. Only an entry that
// expires costs a look at the clock.
func (db *DB) judge(at *Snapshot, e *kv.Entry, dst []byte, wantValue bool) answer {
	switch expiry := e.Expiry(); {
	case e.Kind == kv.Delete, at != nil && at.now >= expiry, at == nil && expiry != kv.Never && db.cfg.now() >= expiry:
		return answer{dst: dst}
	case wantValue:
		dst = append(dst, e.Payload()...)
	}
	return answer{dst: dst, seq: e.Seq, expiry: e.Expiry()}
}
