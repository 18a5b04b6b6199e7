package lsm

import (
	"time"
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
	return db.reader().Find(key, dst, true).Value()
}

// Has reports whether key is present.
func (db *DB) Has(key []byte) (bool, error) { return db.reader().Find(key, nil, false).Has() }

// Expiry returns when key expires, the zero time if it never does, or ErrNotFound.
func (db *DB) Expiry(key []byte) (time.Time, error) {
	return db.reader().Find(key, nil, false).Expiry()
}
