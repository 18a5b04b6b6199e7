package lsm

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/varve/varve/compaction"
	"github.com/varve/varve/internal/base/offheap"
	"github.com/varve/varve/internal/format/batch"
	"github.com/varve/varve/kv"
	"github.com/varve/varve/lsm/internal/commit"
	"github.com/varve/varve/memtable"
)

// A large commit bypasses the log and the memtable, which would hold the writer's
// lock, and take memory, in proportion to its size. Its caller writes it to tables
// with no lock held, and then ingests those, as a bulk load does.

// entryCost is the time that a memtable takes to add an entry, as the bytes that it
// could copy instead.
const entryCost = 128

// cost returns the work of logging a load and adding it to a memtable, in bytes.
func cost(l memtable.Load) int64 { return l.Bytes + int64(l.Entries)*entryCost }

// memtableBytesFor returns about how much of a memtable a load takes, with its nodes
// and its share of the index.
func memtableBytesFor(l memtable.Load) int64 { return l.Bytes + int64(l.Entries)*56 }

// largeCost returns the cost from which a commit is large.
//
// At 16 MiB the log and the memtable take 10 to 20 ms. With half of that limit, 5 MB
// batches beside small puts were written half as fast, since each made its own run.
// A commit that is larger than a memtable is given one of its own size, and up to
// 4 MiB two of those fit in the memory that a store may take beyond its budget.
func largeCost(memtableBytes int64) int64 { return min(max(memtableBytes, 4<<20), 16<<20) }

// betterLogged reports whether a large batch should take the log and the memtable
// after all. A memtable joins several such batches into one run, which leaves less
// to compact: a lone writer of 10 MB batches then needs a third less processor time.
func (db *DB) betterLogged(b *batch.Batch) bool {
	alone := db.solitude.Alone(db.seq.Load(), b.Entries)
	return alone && memtableBytesFor(b.Load) <= db.memtableBytes()/2
}

// loadSeq is the sequence number with which the tables of an ingestion are written.
const loadSeq = 1

// longValueBytes is the size from which a put keeps its value off the Go heap, where
// a copy would stay until the next garbage collection, and raise the goal of that.
const longValueBytes = 1 << 20

// A spareBuffer keeps the memory of one long put for the next, which spares that its
// page faults. It is safe for any number of goroutines.
type spareBuffer struct {
	region atomic.Pointer[offheap.Region]
}

// take returns a region of at least the given size.
func (s *spareBuffer) take(size int64) (*offheap.Region, error) {
	if region := s.region.Swap(nil); region != nil {
		if int64(len(region.Bytes)) >= size {
			return region, nil
		}
		region.Free()
	}
	region, err := offheap.New(size)
	if err == nil {
		offheap.Dense(region.Bytes)
	}
	return region, err
}

// giveBack keeps a region, or frees it if it is too large to hold on to.
func (s *spareBuffer) giveBack(region *offheap.Region) {
	const maxSpareBytes = 4 << 20
	if len(region.Bytes) > maxSpareBytes || !s.region.CompareAndSwap(nil, region) {
		region.Free()
	}
}

func (s *spareBuffer) free() {
	if region := s.region.Swap(nil); region != nil {
		region.Free()
	}
}

// putLong is PutExpiring for a value of at least longValueBytes.
func (db *DB) putLong(key, value []byte, at time.Time) error {
	if err := db.writable(); err != nil {
		return err
	}
	if err := checkSizes(key, value); err != nil {
		return err
	}
	load := memtable.Load{Entries: 1, Bytes: int64(len(key) + len(value))}
	if at.IsZero() && cost(load) >= db.largeCost { // it needs no copy at all
		e := kv.Entry{Key: key, Value: value, Seq: loadSeq, Kind: kv.Put}
		return db.writeLarge(load, true, func(ctx context.Context) error {
			return db.writeAndIngest(ctx, load, ingestion{}, func(out compaction.Sink) error { return out.Add(&e, true) })
		})
	}
	const encodingBytes = 32 // the kind, two lengths and an expiry
	region, err := db.putBuffer.take(load.Bytes + encodingBytes)
	if err != nil {
		return err
	}
	defer db.putBuffer.giveBack(region)
	b := Batch{ops: batch.Batch{Data: region.Bytes[:0]}}
	b.PutExpiring(key, value, at)
	return db.Write(&b)
}

// writeLargeBatch is write for a batch that is large.
func (db *DB) writeLargeBatch(b *batch.Batch, guard commit.Guard) error {
	return db.writeLarge(b.Load, b.HasPuts, func(ctx context.Context) error {
		sorted, err := b.Sort()
		if err != nil {
			return err
		}
		defer sorted.Free()
		in := ingestion{guard: guard, rangeDeletes: sorted.RangeDeletes}
		return db.writeAndIngest(ctx, b.Load, in, func(out compaction.Sink) error {
			return sorted.EachKey(loadSeq, func(e *kv.Entry) error {
				if db.closed.Load() {
					return ErrClosed
				}
				return out.Add(e, true)
			})
		})
	})
}

// writeLarge runs write as a long call, once the disk and the throttle admit the load.
func (db *DB) writeLarge(load memtable.Load, hasPuts bool, write func(context.Context) error) error {
	if err := db.checkSpace(spaceFor(load), hasPuts); err != nil {
		return err
	}
	db.paceAhead(load.Bytes, 0)
	err := db.call(context.Background(), write)
	if err == nil || errors.Is(err, ErrConflict) || errors.Is(err, ErrClosed) {
		return err
	}
	return fmt.Errorf("varve: writing a large commit to tables: %w", err)
}

// writeAndIngest writes the tables of a large commit from source, and ingests them.
func (db *DB) writeAndIngest(ctx context.Context, load memtable.Load, in ingestion, source func(compaction.Sink) error) error {
	in.receipt, in.writes = db.catalog.NewFile(), uint64(load.Entries)
	out := db.output(load.Bytes)
	out.Load, out.Older = in.receipt.ID, db.scale
	written, err := out.Write(source)
	if err != nil {
		return err
	}
	db.counters.flushBytes.Add(written.Size)
	held := db.tables.Acquire(written.Run)
	defer db.tables.Release(held) // which deletes the tables, unless the store has them by then
	in.run = held[0]
	if err := db.ingest(ctx, in); err != nil {
		return err
	}
	db.counters.userBytes.Add(load.Bytes)
	return nil
}
