package lsm

import (
	"fmt"
	"sync"

	"github.com/varve/varve/internal/batch"
	"github.com/varve/varve/kv"
	"github.com/varve/varve/wal"
)

// Put sets key to value.
func (db *DB) Put(key, value []byte) error { return db.writeOne(kv.Put, key, value) }

// Delete removes key. It is no error if the key is absent.
func (db *DB) Delete(key []byte) error { return db.writeOne(kv.Delete, key, nil) }

var singles = sync.Pool{New: func() any { return new(Batch) }}

func (db *DB) writeOne(kind kv.Kind, key, value []byte) error {
	const maxIdleBytes = 1 << 20
	b := singles.Get().(*Batch)
	b.add(kind, key, value)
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
	if err := db.checkSpace(&b.ops); err != nil {
		return err
	}
	if db.cfg.Sync == SyncAlways {
		return db.queue.Write(&b.ops)
	}
	return db.commit(&b.ops)
}

func (db *DB) writable() error {
	switch {
	case db.closed.Load():
		return ErrClosed
	case db.cfg.ReadOnly:
		return ErrReadOnly
	}
	return nil
}

// commit logs b, adds it to the memtable, and only then lets readers see it.
func (db *DB) commit(b *batch.Batch) error {
	db.writer.Lock()
	defer db.writer.Unlock()
	g, err := db.makeRoom(b)
	if err != nil {
		return err
	}
	first := db.seq.Load() + 1
	last := first + uint64(b.Entries) - 1
	err = g.log.Append(wal.Frame{Seq: first, Time: db.cfg.Now().UnixMilli(), Data: b.Data})
	if err == nil && db.cfg.Sync == SyncAlways {
		err = g.log.Sync()
	}
	if err != nil {
		// The frame may be in the log, so its sequence numbers are spent.
		db.seq.Store(last)
		db.distrust(g, err)
		return fmt.Errorf("varve: writing the log: %w", err)
	}
	b.Apply(g.mem, first)
	db.seq.Store(last)
	db.counters.userBytes.Add(b.Bytes)
	db.idleAlarm.set()
	if db.cfg.Sync == SyncPeriodic {
		db.syncAlarm.set()
	}
	return nil
}
