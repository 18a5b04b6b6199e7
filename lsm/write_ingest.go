package lsm

import (
	"context"
	"errors"
	"slices"

	"github.com/varve/varve/compaction"
	"github.com/varve/varve/kv"
	"github.com/varve/varve/lsm/internal/commit"
	"github.com/varve/varve/lsm/internal/tablecache"
	"github.com/varve/varve/manifest"
	"github.com/varve/varve/memtable"
)

// An ingestion is a commit that has already been written to tables. It takes effect
// by one edit of the manifest, which makes it durable with all the commits before it.
//
// Readers take whatever is in a memtable to be newer than any table, so the memtables
// must be flushed by then. Most of that is done while other writers carry on. Under
// the writer's lock there remain the flush of at most residueBytes, the ingest record
// (the receipt) and the manifest, whatever the size of the commit.
type ingestion struct {
	run     tablecache.Run // written with the ID of receipt; may be empty; the caller holds it
	receipt manifest.File
	writes  uint64       // how many sequence numbers it takes; run has the last
	guard   commit.Guard // may be nil
	// rangeDeletes, if set, returns nil or range deletes that come before run, and
	// gives them a sequence number. Tables that are written before their sequence
	// number is known cannot hold those, so they join the last flush.
	rangeDeletes func(seq uint64) kv.Coverer
}

const (
	// residueBytes is the size of a log whose memtable is flushed under the writer's
	// lock. That takes about as long as the syncs that follow.
	residueBytes = 1 << 20
	// While a memtable is flushed ahead of an ingestion, writers may add this share of
	// its size to the next. So a few flushes reach residueBytes at any rate of writing.
	drainShare = 1.0 / 8
	// After this many flushes an ingestion stops the writers, whatever is left.
	maxDrainRounds = 4
)

// ingest commits in. It must be called inside db.call.
func (db *DB) ingest(ctx context.Context, in ingestion) error {
	select {
	case db.ingesting <- struct{}{}:
		defer func() { <-db.ingesting }()
	case <-ctx.Done():
		return ctx.Err()
	}
	if err := db.awaitRoomToIngest(ctx); err != nil {
		return err
	}
	defer db.limitFill(0)
	for round := 0; ; round++ {
		if err := db.awaitFlushAndSpare(ctx); err != nil {
			return err
		}
		if early, ok := in.guard.(earlyGuard); ok {
			if err := early.checkEarly(); err != nil {
				return err
			}
		}
		flushed, done, err := db.ingestIfDrained(ctx, in, round >= maxDrainRounds)
		if flushed != nil {
			db.removeLogs(flushed)
		}
		if done && !errors.Is(err, errCheckOutsideLock) {
			return err
		}
	}
}

// An earlyGuard can do most of its checking before the writer's lock is taken. If an
// ingestion left that to its caller, the tables would be written again for each round.
type earlyGuard interface{ checkEarly() error }

func (v *validator) checkEarly() error {
	v.rounds++
	return (*Txn)(v).checkOutsideLock()
}

// ingestIfDrained commits in and reports that it is done, if little is left to flush
// or if it must. Otherwise it starts the next flush. It returns the generation, if
// any, that the commit has flushed.
func (db *DB) ingestIfDrained(ctx context.Context, in ingestion, must bool) (flushed *generation, done bool, err error) {
	db.writer.Lock()
	defer db.writer.Unlock()
	db.limitFill(0)
	db.mu.Lock()
	flushing, hasSpare := len(db.mu.sealed) > 0, db.mu.spare != nil
	db.mu.Unlock()
	g := db.writer.active
	switch {
	case must:
		if err := db.awaitFlushAndSpare(ctx); err != nil {
			return nil, true, err
		}
	case flushing || !hasSpare:
		return nil, false, nil
	case g != nil && g.log.bytes() > residueBytes:
		db.limitFill(max(drainShare*g.mem.Fill(), min(residueBytes/float64(g.mem.Bytes()), 1)))
		db.seal()
		return nil, false, nil
	}
	if in.guard != nil {
		if err := in.guard.Check(&nothingEarlier); err != nil {
			return nil, true, err
		}
	}
	if err := db.commitIngestion(in); err != nil {
		return nil, true, err
	}
	return g, true, nil
}

// awaitFlushAndSpare waits until the generations that are sealed have been flushed,
// and a spare log has been made. Unless the caller holds db.writer, a writer may
// have sealed another by then, or taken the log.
func (db *DB) awaitFlushAndSpare(ctx context.Context) error {
	db.mu.Lock()
	waiting := slices.Clone(db.mu.sealed)
	db.mu.needLog = true
	db.mu.Unlock()
	return db.await(ctx, &db.mu.flusher, func() bool {
		flushed := len(db.mu.sealed) == 0 || !slices.Contains(waiting, db.mu.sealed[0])
		return flushed && (db.mu.spare != nil || !db.mu.needLog)
	})
}

// commitIngestion flushes the active generation, if there is one, and puts in on top
// of it. It needs db.writer, a spare log, and no sealed generation.
func (db *DB) commitIngestion(in ingestion) error {
	g, before := db.writer.active, db.seq.Load()
	edit := manifest.Edit{FlushedSeq: before + in.writes}
	merge := compaction.Merge{Older: db.catalog.Version().Runs()}
	var lastTime int64
	if g != nil {
		merge.AddMemtable(g.mem, kv.AllVersions)
		g.logs = []uint64{g.log.Number}
		edit.Remove = g.logs
		lastTime = g.lastTime
		db.writer.scanned = g.mem.Scanned()
	}
	h, done := db.flushHorizon(lastTime)
	defer done()
	merge.Snapshots, merge.Now = h.Snapshots, h.Now
	if in.rangeDeletes != nil {
		if deletes := in.rangeDeletes(before + 1); deletes != nil {
			merge.Spans = append(merge.Spans, deletes)
			// Until the commit is visible, new readers must still see what it deletes.
			merge.Snapshots = slices.Compact(append(slices.Clone(h.Snapshots), before))
		}
	}
	out := db.output(0)
	out.Older = db.scale
	residue, err := out.Write(merge.Run)
	if err != nil {
		return err
	}
	edit.Tables = slices.Concat(residue.Run, in.run.Run)
	err = db.applyIngestion(in, edit, func() {
		db.mu.active, db.writer.active = nil, nil
		db.counters.flushBytes.Add(residue.Size)
		db.counters.flushes.Add(1)
		if g != nil {
			db.counters.logBytes.Add(g.log.bytes())
		}
		db.mu.compactor.kick()
	})
	if err != nil {
		db.catalog.Discard(residue.Names...)
		return err
	}
	db.idleAlarm.set()
	return nil
}

// applyIngestion gives the tables of in their sequence number, and then is db.apply.
// It needs db.writer.
func (db *DB) applyIngestion(in ingestion, edit manifest.Edit, change func()) error {
	empty, err := memtable.New(memtable.Options{})
	if err != nil {
		return err
	}
	if len(in.run.Run) > 0 {
		receipt, err := db.catalog.WriteReceipt(in.receipt, edit.FlushedSeq)
		if err != nil {
			empty.Free()
			return err
		}
		db.tables.AssignSeq([]tablecache.Run{in.run}, edit.FlushedSeq, receipt)
	}
	err = errPanicked
	defer func() {
		if err == nil {
			empty.Free()
		} else {
			db.abandonIngestion(&generation{mem: empty, lastSeq: edit.FlushedSeq, distrusted: true})
		}
	}()
	db.gaps.Clear()
	err = db.apply(edit, change)
	return err
}

// abandonIngestion spends the sequence numbers of an ingestion that failed, with an
// empty generation that stands for them. A crash may show the manifest with the
// ingestion or the one without, so no commit may follow until the flush of that
// generation has made a manifest durable that agrees with this process.
func (db *DB) abandonIngestion(spent *generation) {
	db.seal()
	db.seq.Store(spent.lastSeq)
	db.publish(func() {
		db.mu.sealed = append(db.mu.sealed, spent)
		db.mu.flusher.kick()
	})
}
