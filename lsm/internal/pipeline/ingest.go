package pipeline

import (
	"context"
	"errors"
	"slices"

	"github.com/varve/varve/lsm/internal/runwriter"
	"github.com/varve/varve/lsm/internal/tablecache"
	"github.com/varve/varve/lsm/internal/txn"
	"github.com/varve/varve/lsm/internal/versions"
	"github.com/varve/varve/manifest"
	"github.com/varve/varve/memtable"
)

// An ingestion is a commit that has already been written to tables. It takes effect by
// one edit of the manifest, which makes it durable with all the commits before it.
//
// Readers take whatever is in a memtable to be newer than any table, so the memtables
// must be flushed by then. Most of that is done while other writers carry on. Under the
// writer's lock there remain the flush of at most residueBytes, the ingest record and the
// manifest, whatever the size of the commit.
type ingestion struct {
	run       tablecache.Run // written with the ID of record; the caller holds it
	record    manifest.File  // the ingest record, which repeats the sequence number for Repair
	writes    uint64         // how many sequence numbers it takes; run has the last
	userBytes int64
	check     *txn.Checker // may be nil
}

const (
	// residueBytes is the size of a log whose memtable is flushed under the writer's lock.
	// That takes about as long as the syncs that follow.
	residueBytes = 1 << 20
	// While a memtable is flushed ahead of an ingestion, writers may add this share of its
	// size to the next. So a few flushes reach residueBytes at any rate of writing.
	drainShare = 1.0 / 8
	// After this many flushes an ingestion stops the writers, whatever is left.
	maxDrainRounds = 4
)

// IngestLoad commits the tables of a bulk load, which were written with the ID of record
// and stand for so many bytes of keys and values. They enter on top of level 0, and the
// compactor's next job moves them to the deepest level that they fit. It must run inside
// a call of the scheduler.
func (p *Pipeline) IngestLoad(ctx context.Context, run tablecache.Run, record manifest.File, userBytes int64) error {
	// Writers go on during this wait, which may be as long as an earlier load is large.
	if err := p.Scheduler.AwaitRoomForLoad(ctx); err != nil {
		return err
	}
	if err := p.Disk.CheckRoomAfterLoad(run.Run); err != nil {
		return err
	}
	defer p.Disk.Remeasure() // The writers' allowance was granted to a smaller store.
	return p.ingest(ctx, ingestion{run: run, record: record, writes: 1, userBytes: userBytes})
}

// ingest commits in. It must run inside a call of the scheduler.
func (p *Pipeline) ingest(ctx context.Context, in ingestion) error {
	select {
	case p.ingesting <- struct{}{}:
		defer func() { <-p.ingesting }()
	case <-ctx.Done():
		return ctx.Err()
	}
	if err := p.awaitRoomToIngest(ctx); err != nil {
		return err
	}
	defer p.Scheduler.LimitFill(0)
	for round := 0; ; round++ {
		if err := p.awaitFlushAndSpare(ctx); err != nil {
			return err
		}
		// A transaction catches up here. If that were left to Write, the tables would be
		// written again for each of its rounds.
		if in.check != nil {
			if err := in.check.CatchUp(); err != nil {
				return err
			}
		}
		flushed, done, err := p.ingestIfDrained(ctx, in, round >= maxDrainRounds)
		if flushed != nil {
			p.removeFlushedLogs(flushed)
		}
		if done && !errors.Is(err, txn.ErrBehind) {
			return err
		}
	}
}

// ingestIfDrained commits in and reports that it is done, if little is left to flush or
// if it must. Otherwise it starts the next flush. It returns the generation, if any, that
// the commit has flushed.
func (p *Pipeline) ingestIfDrained(ctx context.Context, in ingestion, must bool) (flushed *generation, done bool, err error) {
	p.writer.Lock()
	defer p.writer.Unlock()
	p.settle()
	p.Scheduler.LimitFill(0)
	p.mu.Lock()
	flushing, hasSpare := len(p.mu.sealed) > 0, p.mu.spare != nil
	p.mu.Unlock()
	g := p.writer.active
	switch {
	case must:
		if err := p.awaitFlushAndSpare(ctx); err != nil {
			return nil, true, err
		}
	case flushing || !hasSpare:
		return nil, false, nil // A writer has got in since awaitFlushAndSpare.
	case g != nil && g.uncompressedLogBytes() > residueBytes:
		residueShare := min(residueBytes/float64(g.mem.Bytes()), 1)
		p.Scheduler.LimitFill(max(drainShare*g.mem.Fill(), residueShare))
		p.seal()
		return nil, false, nil
	}
	if in.check != nil {
		if err := in.check.Check(nil); err != nil {
			return nil, true, err
		}
	}
	if err := p.commitIngestion(in); err != nil {
		return nil, true, err
	}
	return g, true, nil
}

// awaitFlushAndSpare waits until the generations that are sealed have been flushed, and a
// spare log has been made. Unless the caller holds p.writer, a writer may have sealed
// another by then, or taken the log.
func (p *Pipeline) awaitFlushAndSpare(ctx context.Context) error {
	sealed := p.sealed()
	p.requestSpare()
	spareWasMade := func() bool {
		p.mu.Lock()
		defer p.mu.Unlock()
		return p.mu.spare != nil || !p.mu.needSpare
	}
	return p.Scheduler.Flusher.Await(ctx, func() bool { return p.haveBeenFlushed(sealed) && spareWasMade() })
}

// commitIngestion flushes the active generation, if there is one, and puts in on top of
// it. It needs p.writer, a spare log, and no sealed generation.
func (p *Pipeline) commitIngestion(in ingestion) error {
	g := p.writer.active
	if g == nil {
		g = new(generation) // It has nothing to flush, and no log to remove.
	}
	h, done := p.flushHorizon(g.lastTime)
	defer done()
	residue, err := p.writeResidue(g, h)
	if err != nil {
		return err
	}
	edit := g.flushEdit(p.Versions.Seq()+in.writes, slices.Concat(residue.Run, in.run.Run))
	if err := p.applyIngestion(in, edit); err != nil {
		p.Catalog.Discard(residue.Names...)
		return err
	}

	p.writer.active = nil
	p.mu.Lock()
	if p.mu.active != nil {
		p.mu.removing = append(p.mu.removing, g)
	}
	p.mu.active = nil
	p.flushedLogBytes.Add(g.log.bytes())
	p.flushBytes.Add(residue.Size)
	p.flushes.Add(1)
	p.userBytes.Add(in.userBytes)
	p.mu.Unlock()
	p.Scheduler.Notify() // A Sync may be waiting for g to reach a table.
	p.Scheduler.Compactor.Wake()
	p.Scheduler.NoteActivity()
	return nil
}

// writeResidue writes the memtable of g, if it has one. It needs p.writer.
func (p *Pipeline) writeResidue(g *generation, h versions.Horizon) (runwriter.Written, error) {
	if g.mem == nil {
		return runwriter.Written{}, nil
	}
	return p.Output.Flush(g.mem, h, func(float64) {}) // No writer can run to be paced by it.
}

// applyIngestion gives the tables of in their sequence number, and applies the edit. It
// needs p.writer.
func (p *Pipeline) applyIngestion(in ingestion, edit versions.Edit) error {
	// This is made beforehand, because abandonIngestion must not fail.
	empty, err := memtable.New(memtable.Options{})
	if err != nil {
		return err
	}
	record, err := p.Catalog.WriteIngestRecord(in.record, edit.FlushedSeq)
	if err != nil {
		empty.Free()
		return err
	}
	p.Tables.AssignSeq([]tablecache.Run{in.run}, edit.FlushedSeq, record)
	err = errPanicked
	defer func() {
		if err == nil {
			empty.Free()
		} else {
			p.abandonIngestion(empty, edit.FlushedSeq)
		}
	}()
	p.DeadRanges.Clear() // The tables may have keys in any of them.
	err = p.Versions.Apply(edit)
	return err
}

// abandonIngestion spends the sequence numbers of an ingestion that failed, with an empty
// generation that stands for them. A crash may show the manifest with the ingestion or the
// one without, so no commit may follow until the flush of that generation has made a
// manifest durable that agrees with this process.
func (p *Pipeline) abandonIngestion(empty *memtable.Table, lastSeq uint64) {
	p.seal()
	p.addSealed(&generation{mem: empty, lastSeq: lastSeq})
}
