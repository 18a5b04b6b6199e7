package lsm

import (
	"context"
	"fmt"
	"slices"

	"github.com/varve/varve/compaction"
	"github.com/varve/varve/internal/catalog"
	"github.com/varve/varve/internal/tables"
	"github.com/varve/varve/kv"
	"github.com/varve/varve/manifest"
	"github.com/varve/varve/memtable"
	"github.com/varve/varve/sstable"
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
	out := db.output()
	if g != nil {
		defer db.update(func() { db.mu.throttle.flushing = false })
		edit.FlushedSeq, edit.Remove = g.lastSeq, g.logs
		if edit.Tables, err = db.writeMemtable(g.mem, out); err != nil {
			return err
		}
	}
	var spare *logFile
	db.mu.Lock()
	needSpare := db.mu.spare == nil
	db.mu.Unlock()
	if needSpare {
		if spare, err = db.createLog(); err != nil {
			out.Discard(edit.Tables)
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
			db.counters.flushed(g, edit.Tables)
			db.mu.compactor.kick()
		}
	})
	switch {
	case err != nil:
		if out.Discard(edit.Tables); spare != nil {
			spare.close()
			db.catalog.Discard(spare.name())
		}
	case g != nil:
		db.logReaders.Lock()
		defer db.logReaders.Unlock()
		g.log.close()
		for _, number := range g.logs {
			db.catalog.Discard(catalog.Log.Name(number))
		}
	}
	return err
}

func (db *DB) writeMemtable(mem *memtable.Table, out tables.Output) (manifest.Run, error) {
	t := &db.mu.throttle
	db.update(func() { t.flushing, t.flushProgress = true, 0 })
	defer db.update(func() { t.flushProgress = 1 })
	var cursor memtable.Cursor
	cursor.Reset(mem, kv.AllVersions)
	return out.Write(compaction.Merge{
		Inputs:    []kv.Cursor{&cursor},
		Snapshots: db.snapshots.seqs(),
		Older:     db.catalog.Version().Runs(),
		Progress: func(entries int, _ int64) error {
			db.update(func() { t.flushProgress += float64(entries) / float64(mem.Len()) })
			return nil
		},
	}.Run)
}

// apply makes an edit durable, and then shows it to readers along with change.
func (db *DB) apply(edit manifest.Edit, change func()) error {
	return db.catalog.Apply(edit, func(v *manifest.Version) {
		db.publish(func() {
			db.mu.version = v
			change()
		})
	})
}

// output sizes new tables. They grow with the store, which keeps the manifest
// small, and shrink with the disk, which keeps the reserve small.
func (db *DB) output() tables.Output {
	stored := db.catalog.Version().TableBytes()
	size := min(max(stored/64, db.cfg.minTableBytes), 128<<20)
	if free, err := db.cfg.FS.FreeBytes(db.catalog.Path); err == nil {
		size = min(size, max((stored+free)/128, 32<<10))
	}
	return tables.Output{
		Catalog: db.catalog, Compression: sstable.Compression(db.cfg.Compression),
		TableBytes: size, TableKeys: db.cfg.tableKeys,
	}
}

// flushAll returns once all the commits before the call are in tables.
func (db *DB) flushAll(ctx context.Context) error {
	db.writer.Lock()
	db.seal()
	seq := db.seq.Load()
	db.writer.Unlock()
	return db.await(ctx, &db.mu.flusher, func() bool { return len(db.mu.sealed) == 0 || db.mu.sealed[0].lastSeq > seq })
}
