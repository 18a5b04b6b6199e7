package lsm

import (
	"sync"
	"time"

	"github.com/varve/varve/internal/batch"
	"github.com/varve/varve/internal/commit"
)

// writeState is the part of a DB that orders commits.
type writeState struct {
	queue  commit.Queue
	writer struct {
		sync.Mutex
		active       *generation // nil until a write needs one
		unpacedBytes int64
		scanned      bool // whether the last memtable was scanned
	}
}

// initWrites prepares a new DB for its first commit.
func (db *DB) initWrites() {
	db.queue.Lock = &db.writer
	db.queue.Commit = db.commit
}

// Put sets key to value, with no expiry.
func (db *DB) Put(key, value []byte) error {
	b := singles.Get().(*Batch)
	b.Put(key, value)
	return db.writeSingle(b)
}

// PutExpiring sets key to value until a time, which is kept to the millisecond.
// From then on, by Options.Now, the key is absent, and its space comes back by
// itself. The zero time means never.
func (db *DB) PutExpiring(key, value []byte, at time.Time) error {
	b := singles.Get().(*Batch)
	b.PutExpiring(key, value, at)
	return db.writeSingle(b)
}

// Delete removes key. It is no error if the key is absent.
func (db *DB) Delete(key []byte) error {
	b := singles.Get().(*Batch)
	b.Delete(key)
	return db.writeSingle(b)
}

// DeleteRange removes every key in r, with one small write. The zero Range clears
// the store.
func (db *DB) DeleteRange(r Range) error {
	b := singles.Get().(*Batch)
	b.DeleteRange(r)
	return db.writeSingle(b)
}

var singles = sync.Pool{New: func() any { return new(Batch) }}

func (db *DB) writeSingle(b *Batch) error {
	const maxIdleBytes = 1 << 20
	err := db.Write(b)
	if b.Reset(); cap(b.ops.Data) <= maxIdleBytes {
		singles.Put(b)
	}
	return err
}

// Write commits b: readers, and a store that recovers from a crash, see all of
// it or none. It leaves b as it was.
//
// A write that fails with an I/O error is not visible, but may be there, whole,
// after a crash. Any other error means that it was not done.
func (db *DB) Write(b *Batch) error {
	if err := db.writable(); err != nil || b == nil {
		return err
	}
	if b.err != nil || b.Len() == 0 {
		return b.err
	}
	return db.write(&b.ops, nil)
}

var nothingEarlier batch.Batch

// write commits b, unless the guard, if there is one, refuses.
func (db *DB) write(b *batch.Batch, guard commit.Guard) error {
	if err := db.checkSpace(int64(len(b.Data)+16*b.Entries), b.HasPuts); err != nil {
		return err
	}
	if db.cfg.Sync == SyncAlways {
		return db.queue.Write(b, guard)
	}
	db.writer.Lock()
	defer db.writer.Unlock()
	if guard != nil {
		if err := guard.Check(&nothingEarlier); err != nil {
			return err
		}
	}
	return db.commit(b)
}

// commit logs b, adds it to the memtable, and only then lets readers see it. It
// needs db.writer.
func (db *DB) commit(b *batch.Batch) error {
	g, err := db.makeRoom(b)
	if err != nil {
		return err
	}
	b.Announce(g.mem)
	first := db.seq.Load() + 1
	if err := db.appendToLog(g, b, first); err != nil {
		return err
	}
	db.beforeVisible(b, first)
	b.Apply(g.mem, first)
	db.seq.Store(first + uint64(b.Entries) - 1)
	db.counters.userBytes.Add(b.Bytes)
	db.idleAlarm.set()
	if db.cfg.Sync == SyncPeriodic {
		db.syncAlarm.set()
	}
	return nil
}
