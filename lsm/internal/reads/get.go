package reads

import (
	"time"

	"github.com/varve/varve/bloom"
	"github.com/varve/varve/internal/base/spare"
	"github.com/varve/varve/internal/format/values"
	"github.com/varve/varve/kv"
	"github.com/varve/varve/lsm/internal/storeerr"
	"github.com/varve/varve/lsm/internal/tablecache"
	"github.com/varve/varve/lsm/internal/txn"
	"github.com/varve/varve/lsm/internal/versions"
	"github.com/varve/varve/sstable"
)

// An Answer is the result of a get. Its methods give it the forms of lsm.Reader.
type Answer struct {
	dst    []byte // with the value appended, if that was wanted
	found  bool
	expiry int64
	err    error
}

// Has is the result of lsm.Reader.Has.
func (a Answer) Has() (bool, error) { return a.found, a.err }

// Value is the result of lsm.Reader.AppendValue.
func (a Answer) Value() ([]byte, error) {
	switch {
	case a.found:
		return nonNil(a.dst), nil
	case a.err == nil:
		return a.dst, storeerr.ErrNotFound
	default:
		return a.dst, a.err
	}
}

// Expiry is the result of lsm.Reader.Expiry.
func (a Answer) Expiry() (time.Time, error) {
	if _, err := a.Value(); err != nil || a.expiry == kv.Never {
		return time.Time{}, err
	}
	return time.UnixMilli(a.expiry), nil
}

// Find looks key up in the store as it is now. If the value is wanted, it is appended to dst.
func (s *Store) Find(key, dst []byte, wantValue bool) Answer { return s.find(nil, key, dst, wantValue) }

// Find is Store.Find as of the snapshot.
func (s *Snapshot) Find(key, dst []byte, wantValue bool) Answer {
	return s.store.find(s, key, dst, wantValue)
}

// FindInTxn is Find for a transaction that reads at s, and sees its own writes on top.
func (s *Snapshot) FindInTxn(t *txn.State, key, dst []byte, wantValue bool) Answer {
	if s.Ended() {
		return Answer{dst: dst, err: storeerr.ErrClosed}
	}
	var e kv.Entry
	if t.LastWrite(key, &e) {
		return s.store.resolveEntry(s, &e, dst, wantValue)
	}
	a := s.Find(key, dst, wantValue)
	if !t.Unchecked {
		t.Reads.Key(key)
		if a.found {
			t.Reads.Found(a.expiry)
		}
	}
	return a
}

// find asks each memtable and then each run, newest first, and the first that has an entry
// of the key decides. The snapshot may be nil.
func (s *Store) find(at *Snapshot, key, dst []byte, wantValue bool) Answer {
	if s.ended(nil) {
		return Answer{dst: dst, err: storeerr.ErrClosed}
	}
	v, seq, loan := s.versions.Borrow()
	if v == nil {
		return Answer{dst: dst, err: storeerr.ErrClosed}
	}
	defer loan.Return()
	if at != nil {
		// This is asked once the view is held. If the snapshot had closed before that, a
		// compaction could have dropped from the view what the snapshot saw.
		if at.closed.Load() {
			return Answer{dst: dst, err: storeerr.ErrClosed}
		}
		seq = at.seq
	}

	hash := bloom.Sum(key) // One hash serves every memtable and every table's filter.
	var e kv.Entry
	for _, mem := range v.Memtables {
		if mem.Find(key, hash, seq, &e) {
			return s.resolveEntry(at, &e, dst, wantValue)
		}
	}
	// From here on the get may wait for the disk, so it lets go of the memtables.
	loan.KeepOnlyTables(v)
	return s.findInTables(v, at, seq, key, hash, dst, wantValue)
}

// A lookup is the buffers of one get.
type lookup struct {
	sstable.Lookup
	values values.Reader
}

var lookups spare.Pool[lookup]

func (s *Store) findInTables(v *versions.View, at *Snapshot, seq uint64, key []byte, hash bloom.Hash, dst []byte, wantValue bool) Answer {
	longKey := len(key) >= longKeyBytes
	l := lookups.Get(longKey)
	defer lookups.Put(l, longKey)
	l.Begin(s.tables.Cache(), key, hash, seq)
	defer l.End()
	e, _, err := tablecache.Find(v.Runs, &l.Lookup, key)
	if e == nil || err != nil {
		return Answer{dst: dst, err: err}
	}
	if !e.Kind.IsPointer() || !wantValue {
		return s.resolveEntry(at, e, dst, wantValue)
	}
	a := s.resolveEntry(at, e, dst, false)
	if !a.found {
		return a
	}
	pointer := values.PointerOf(e)
	l.End() // The cache may not stay pinned while the value file is read.
	if a.dst, err = s.tables.AppendValueAt(dst, &l.values, pointer); err != nil {
		return Answer{dst: dst, err: err}
	}
	return a
}

// resolveEntry turns the newest entry of a key into an answer.
func (s *Store) resolveEntry(at *Snapshot, e *kv.Entry, dst []byte, wantValue bool) Answer {
	expiry := e.Expiry()
	if e.Kind == kv.Delete || expiry != kv.Never && s.timeOf(at) >= expiry {
		return Answer{dst: dst}
	}
	if wantValue {
		dst = append(dst, e.Payload()...)
	}
	return Answer{dst: dst, found: true, expiry: expiry}
}

// timeOf returns the time by which a reader judges expiry. The snapshot may be nil.
func (s *Store) timeOf(at *Snapshot) int64 {
	if at != nil {
		return at.now
	}
	return s.cfg.Now()
}

// nonNil keeps an empty key or value from looking like an absent one.
func nonNil(b []byte) []byte {
	if b == nil {
		return []byte{}
	}
	return b
}
