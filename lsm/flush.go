package lsm

import (
	"context"
	"fmt"
	"slices"

	"github.com/varve/varve/compaction"
	"github.com/varve/varve/internal/format/catalog"
	"github.com/varve/varve/kv"
	"github.com/varve/varve/lsm/internal/readers"
	"github.com/varve/varve/lsm/internal/runwriter"
	"github.com/varve/varve/manifest"
	"github.com/varve/varve/memtable"
)

// flushStep turns the oldest sealed generation into tables, or prepares a log.
//
// A log is removed only after a durable manifest names its tables, so at every
// moment each commit is in a log, a table or both. Each step also leaves a spare
// log. Writers then never wait for a file to be made, and the manifest always
// names a log, whose absence gives away a stale copy of that manifest.
func (db *DB) flushStep() (more bool, err error) {
	var g *generation
	db.mu.Lock()
	needSpare := db.mu.spare == nil
	writerWaits := needSpare && db.mu.needLog && len(db.mu.sealed) <= 1 && db.mu.flusher.err == nil
	if len(db.mu.sealed) > 0 && !writerWaits {
		g = db.mu.sealed[0]
	}
	due := g != nil || needSpare && db.mu.needLog
	db.mu.Unlock()
	if !due {
		return false, nil
	}
	if err := db.flush(g); err != nil {
		return false, fmt.Errorf("varve: flushing: %w", err)
	}
	return true, nil
}

// flush flushes g, unless it is nil, and makes a spare log if there is none.
func (db *DB) flush(g *generation) (err error) {
	var edit manifest.Edit
	var written runwriter.Written
	if g != nil {
		defer db.setState(func() { db.mu.throttle.Flushing = false })
		h, done := db.flushHorizon(g.lastTime)
		defer done()
		if written, err = db.writeMemtable(g.mem, h); err != nil {
			return err
		}
		edit = manifest.Edit{FlushedSeq: g.lastSeq, Remove: g.logs, Tables: written.Run}
	}
	var spare *logFile
	db.mu.Lock()
	needSpare := db.mu.spare == nil
	db.mu.Unlock()
	if needSpare {
		if spare, err = db.createLog(); err != nil {
			db.catalog.Discard(written.Names...)
			return err
		}
		edit.Logs = []manifest.File{spare.File}
	}
	err = db.apply(edit, func() {
		if spare != nil {
			db.mu.spare = spare
		}
		if g != nil {
			db.mu.sealed = slices.Delete(db.mu.sealed, 0, 1)
			db.mu.throttle.Flushing = false
			db.counters.flushed(g, written.Size)
			db.mu.compactor.kick()
		}
	})
	switch {
	case err != nil:
		db.catalog.Discard(written.Names...)
		if spare != nil {
			spare.close()
			db.catalog.Discard(spare.name())
		}
	case g != nil:
		db.removeLogs(g)
	}
	return err
}

// flushHorizon returns what the flush of a memtable must keep. It judges expiry by
// the time of the memtable's last commit, so that no key's removal is durable before
// the commits that came earlier.
func (db *DB) flushHorizon(lastTime int64) (h readers.Horizon, done func()) {
	return db.snapshots.Horizon(min(lastTime, db.cfg.now()))
}

// removeLogs removes the logs of a generation that has been flushed.
func (db *DB) removeLogs(g *generation) {
	db.logReaders.Lock()
	defer db.logReaders.Unlock()
	g.log.close()
	for _, number := range g.logs {
		db.catalog.Discard(catalog.Log.Name(number))
	}
}

func (db *DB) writeMemtable(mem *memtable.Table, h readers.Horizon) (runwriter.Written, error) {
	t := &db.mu.throttle
	db.setState(func() { t.Flushing, t.FlushProgress = true, 0 })
	defer db.setState(func() { t.FlushProgress = 1 })
	out := db.output(0)
	out.Older = db.scale
	workers := min(db.cfg.workers, int(mem.Fill()*float64(mem.Bytes()/out.TableBytes)+0.5))
	return out.WriteMerges(mem.Cuts(workers), func() compaction.Merge {
		m := mergeMemtables([]*memtable.Table{mem}, kv.AllVersions, db.catalog.Version())
		m.Snapshots, m.Now = h.Snapshots, h.Now
		m.Progress = func(entries int, _ int64) error {
			db.setState(func() { t.FlushProgress += float64(entries) / float64(mem.Len()) })
			return nil
		}
		return m
	})
}

// mergeMemtables returns a merge of what mems hold at seq, over the tables of v.
func mergeMemtables(mems []*memtable.Table, seq uint64, v *manifest.Version) compaction.Merge {
	m := compaction.Merge{Older: v.Runs()}
	for _, mem := range mems {
		m.AddMemtable(mem, seq)
	}
	return m
}

// flushAll returns once all the commits before the call are in tables.
func (db *DB) flushAll(ctx context.Context) error {
	db.writer.Lock()
	db.seal()
	seq := db.seq.Load()
	db.writer.Unlock()
	return db.await(ctx, &db.mu.flusher, func() bool { return len(db.mu.sealed) == 0 || db.mu.sealed[0].lastSeq > seq })
}
