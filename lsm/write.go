package lsm

import (
	"cmp"
	"context"
	"time"

	"github.com/varve/varve/internal/format/batch"
	"github.com/varve/varve/lsm/internal/txn"
	"github.com/varve/varve/memtable"
)

// Put sets key to value, with no expiry.
func (db *DB) Put(key, value []byte) error {
	if len(value) >= longValueBytes {
		return db.putLong(key, value, time.Time{})
	}
	b := newSingle(len(key) + len(value))
	b.Put(key, value)
	return db.writeSingle(b)
}

// PutExpiring sets key to value until a time, which is kept to the millisecond.
// From then on, by Options.Now, the key is absent, and its space comes back by
// itself. The zero time means never.
func (db *DB) PutExpiring(key, value []byte, at time.Time) error {
	if len(value) >= longValueBytes {
		return db.putLong(key, value, at)
	}
	b := newSingle(len(key) + len(value))
	b.PutExpiring(key, value, at)
	return db.writeSingle(b)
}

// Delete removes key. It is no error if the key is absent.
func (db *DB) Delete(key []byte) error {
	b := newSingle(len(key))
	b.Delete(key)
	return db.writeSingle(b)
}

// DeleteRange removes every key in r, with one small write. The zero Range clears
// the store.
func (db *DB) DeleteRange(r Range) error {
	b := newSingle(len(r.Start) + len(r.End))
	b.DeleteRange(r)
	return db.writeSingle(b)
}

// Write commits b: readers, and a store that recovers from a crash, see all of
// it or none. It leaves b as it was.
//
// A write that fails with an I/O error is not visible, but may be there, whole,
// after a crash. Any other error means that it was not done.
//
// Other writes go on while a batch of many megabytes is being written, unless it
// has a range delete.
func (db *DB) Write(b *Batch) error {
	switch {
	case b == nil:
		return db.writable()
	case b.err != nil || b.Len() == 0:
		return cmp.Or(db.writable(), b.err)
	}
	return db.write(&b.ops, nil)
}

// write commits b. If it is a transaction's, check may refuse it.
func (db *DB) write(b *batch.Batch, check *txn.Checker) error {
	if err := db.admit(b.Load, b.HasPuts); err != nil {
		return err
	}
	return db.pipeline.Write(b, check)
}

// admit returns the reason why the store cannot take a load of writes, or nil.
func (db *DB) admit(load memtable.Load, hasPuts bool) error {
	const entryBytes = 19 // about what a log or a table adds to a key and its value
	if err := db.writable(); err != nil {
		return err
	}
	return db.disk.Admit(load.Bytes+entryBytes*int64(load.Entries), hasPuts)
}

// Sync makes every write that has returned durable.
func (db *DB) Sync() error {
	return db.call(context.Background(), func(ctx context.Context) error {
		if db.cfg.ReadOnly {
			return nil
		}
		return db.pipeline.Sync(ctx)
	})
}
