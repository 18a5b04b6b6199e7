package lsm

import (
	"cmp"
	"sync"
	"time"

	"github.com/varve/varve/internal/format/batch"
	"github.com/varve/varve/lsm/internal/commit"
	"github.com/varve/varve/memtable"
)

// writeState is the part of a DB that orders commits.
//
// A commit takes these steps, of which the last four are under the writer's lock:
//
//  1. It is admitted by the free space on the disk and, if it is long, by the throttle.
//  2. Its guard, if it is a transaction, checks for conflicts.
//  3. It takes the next sequence numbers, and is appended to the write-ahead log.
//  4. It is added to the memtable, where readers pass over it as too new.
//  5. db.seq moves past it, which makes all of it visible at once.
//
// Under SyncAlways the queue joins the commits that are waiting, which then share one
// sync in step 3. A large commit is ingested as tables instead (see write_large.go).
//
// The file system, the clock and the logger belong to the user, who may recover from
// a panic in them. So locks that are held across a call to them are released by defer.
type writeState struct {
	largeCost int64         // from which a commit is large
	ingesting chan struct{} // holds a token during an ingestion; taken before writer
	putBuffer spareBuffer
	solitude  commit.Solitude
	queue     commit.Queue
	writer    struct {
		sync.Mutex
		active       *generation // nil until a write needs one
		unpacedBytes int64
		scanned      bool // whether the last memtable was scanned
	}
}

// initWrites prepares a new DB for its first commit.
func (db *DB) initWrites() {
	db.largeCost = largeCost(db.cfg.memtableBytes)
	db.ingesting = make(chan struct{}, 1)
	db.queue.Lock = &db.writer
	db.queue.Commit = db.commit
}

// Put sets key to value, with no expiry.
func (db *DB) Put(key, value []byte) error {
	if len(value) >= longValueBytes {
		return db.putLong(key, value, time.Time{})
	}
	b := singles.Get().(*Batch)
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
	b.Reset()
	if cap(b.ops.Data) <= maxIdleBytes {
		singles.Put(b)
	}
	return err
}

// Write commits b: readers, and a store that recovers from a crash, see all of
// it or none. It leaves b as it was.
//
// A write that fails with an I/O error is not visible, but may be there, whole,
// after a crash. Any other error means that it was not done.
//
// Other writes go on while a batch of many megabytes is being written.
func (db *DB) Write(b *Batch) error {
	switch {
	case b == nil:
		return db.writable()
	case b.err != nil || b.Len() == 0:
		return cmp.Or(db.writable(), b.err)
	}
	return db.write(&b.ops, nil)
}

var nothingEarlier batch.Batch

// spaceFor returns about how much of the disk a load takes, in a log or in a table.
func spaceFor(l memtable.Load) int64 { return l.Bytes + 19*int64(l.Entries) }

// write commits b, unless the guard, if there is one, refuses.
func (db *DB) write(b *batch.Batch, guard commit.Guard) error {
	if err := db.writable(); err != nil {
		return err
	}
	if cost(b.Load) >= db.largeCost && !db.betterLogged(b) {
		return db.writeLargeBatch(b, guard)
	}
	if err := db.checkSpace(spaceFor(b.Load), b.HasPuts); err != nil {
		return err
	}
	if pacedAhead(b) {
		db.paceBatchAhead(b)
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
