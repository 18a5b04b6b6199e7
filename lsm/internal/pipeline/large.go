package pipeline

import (
	"context"
	"errors"
	"fmt"

	"github.com/varve/varve/compaction"
	"github.com/varve/varve/internal/format/batch"
	"github.com/varve/varve/kv"
	"github.com/varve/varve/lsm/internal/storeerr"
	"github.com/varve/varve/lsm/internal/txn"
	"github.com/varve/varve/memtable"
)

// A large commit bypasses the log and the memtable, which would hold the writer's lock,
// and take memory, in proportion to its size. Its caller writes it to tables with no lock
// held, and then ingests those, as a bulk load does.

// entryCost is the time that a memtable takes to add an entry, as the bytes that it could
// copy instead.
const entryCost = 128

// costOf returns the time that logging a load and adding it to a memtable take, in the same unit.
func costOf(l memtable.Load) int64 { return l.Bytes + int64(l.Entries)*entryCost }

// IsLarge reports whether a load is to be ingested, because logging it and adding it to a
// memtable would take too long.
//
// One that has range deletes never is. A table of an ingestion cannot hold those, and in
// any other table Repair could not tell whether their commit had taken effect.
func (p *Pipeline) IsLarge(l memtable.Load) bool {
	return l.Spans == 0 && costOf(l) >= p.LargeCost
}

// memtableBytesFor returns about how much of a memtable a load takes, with its nodes and
// its share of the index.
func memtableBytesFor(l memtable.Load) int64 { return l.Bytes + int64(l.Entries)*56 }

// largeCost returns the cost from which a commit is large.
//
// At 16 MiB the log and the memtable take 10 to 20 ms. With half of that limit, 5 MB
// batches beside small puts were written half as fast, since each made its own run. A
// commit that is larger than a memtable is given one of its own size, and up to 4 MiB two
// of those fit in the memory that a store may take beyond its budget.
func largeCost(memtableBytes int64) int64 { return min(max(memtableBytes, 4<<20), 16<<20) }

// betterLogged reports whether a large batch should take the log and the memtable after
// all. A memtable joins several such batches into one run, which leaves less to compact: a
// lone writer of 10 MB batches then needs a third less processor time.
func (p *Pipeline) betterLogged(b *batch.Batch) bool {
	alone := p.solitude.Alone(p.Versions.Seq(), b.Entries)
	return alone && memtableBytesFor(b.Load) <= p.Config.NextMemtableBytes()/2
}

// unassignedSeq is the sequence number with which the tables of an ingestion are written.
// Readers are given the real one by the manifest.
const unassignedSeq = 1

// PutLarge commits one put that IsLarge, straight from the caller's memory.
func (p *Pipeline) PutLarge(key, value []byte) error {
	load := memtable.Load{Entries: 1, Bytes: int64(len(key) + len(value))}
	e := kv.Entry{Key: key, Value: value, Seq: unassignedSeq, Kind: kv.Put}
	return p.writeLarge(load, func(ctx context.Context) error {
		return p.writeAndIngest(ctx, load, ingestion{}, func(out compaction.Sink) error { return out.Add(&e, true) })
	})
}

// writeLargeBatch is write for a batch that is large.
func (p *Pipeline) writeLargeBatch(b *batch.Batch, check *txn.Checker) error {
	return p.writeLarge(b.Load, func(ctx context.Context) error {
		sorted, err := b.Sort()
		if err != nil {
			return err
		}
		defer sorted.Free()
		return p.writeAndIngest(ctx, b.Load, ingestion{check: check}, func(out compaction.Sink) error {
			return sorted.EachKey(unassignedSeq, func(e *kv.Entry) error {
				if p.Scheduler.Stopped() {
					return storeerr.ErrClosed
				}
				return out.Add(e, true)
			})
		})
	})
}

// writeLarge runs write as a long call, once the throttle admits the load.
func (p *Pipeline) writeLarge(load memtable.Load, write func(context.Context) error) error {
	p.paceAhead(load.Bytes, 0)
	err := p.Scheduler.Call(context.Background(), write)
	if err == nil || errors.Is(err, storeerr.ErrConflict) || errors.Is(err, storeerr.ErrClosed) {
		return err
	}
	return fmt.Errorf("varve: writing a large commit to tables: %w", err)
}

// writeAndIngest writes the tables of a large commit from source, and ingests them.
func (p *Pipeline) writeAndIngest(ctx context.Context, load memtable.Load, in ingestion, source func(compaction.Sink) error) error {
	in.record = p.Catalog.NewFile()
	in.writes = uint64(load.Entries)
	in.userBytes = load.Bytes
	out := p.Output.OnTop(load.Bytes)
	out.Load = in.record.ID
	written, err := out.Write(source)
	if err != nil {
		return err
	}
	p.flushBytes.Add(written.Size)
	held := p.Tables.Acquire(written.Run)
	defer p.Tables.Release(held) // This deletes the tables, unless the store has them by then.
	in.run = held[0]
	return p.ingest(ctx, in)
}
