package lsm

import (
	"log/slog"
	"sync"

	"github.com/varve/varve/lsm/internal/recovery"
	"github.com/varve/varve/manifest"
	"github.com/varve/varve/memtable"
)

// recover replays the logs into sealed generations and, unless the store is
// read-only, flushes them. What it read may be only in the page cache, so they
// are distrusted: if the flush fails the store can be read, but not yet written.
func (db *DB) recover() error {
	v := db.catalog.Version()
	db.seq.Store(v.FlushedSeq)
	db.publish(func() { db.mu.version = v })
	filler := &recovery.Filler{MemtableBytes: db.memtableBytes(), Seq: v.FlushedSeq}
	replayLogs := db.replayAndFlush
	if db.cfg.ReadOnly {
		replayLogs = db.replayReadOnly
	}
	dropped, err := replayLogs(v, filler)
	if err != nil && filler.Mem != nil {
		filler.Mem.Free()
	}
	if err == nil && filler.Mem == nil {
		filler.Mem, err = memtable.New(memtable.Options{})
	}
	if err != nil {
		return err
	}
	for _, tail := range dropped {
		db.cfg.log(slog.LevelWarn, "dropped the end of a log, which a crash cut off before it was known to be synced",
			slog.String("file", tail.File), slog.Int64("offset", tail.Offset))
	}
	if writes := filler.Seq - v.FlushedSeq; writes > 0 {
		db.cfg.info("recovered from the log", slog.String("dir", db.catalog.Path), slog.Uint64("writes", writes))
	}
	db.removeOrphans()
	db.sealRecovered(&generation{mem: filler.Mem, lastSeq: filler.Seq, logs: logNumbers(v)})
	return nil
}

// replayAndFlush replays the logs of v, and flushes each memtable that fills.
func (db *DB) replayAndFlush(v *manifest.Version, filler *recovery.Filler) ([]recovery.Tail, error) {
	// Damage further on would make Open refuse, so no flush may change the store
	// until the logs have been read to their end. Only logs that fill more than one
	// memtable pay for that second reading.
	checkLogs := sync.OnceValue(func() error {
		_, err := recovery.Logs(db.catalog.Dir, v.Logs, v.FlushedSeq, recovery.Discard)
		return err
	})
	filler.Full = func(mem *memtable.Table) error {
		if err := checkLogs(); err != nil {
			mem.Free()
			return err
		}
		db.sealRecovered(&generation{mem: mem, lastSeq: filler.Seq})
		return nil
	}
	return recovery.Logs(db.catalog.Dir, v.Logs, v.FlushedSeq, filler.Add)
}

// replayReadOnly replays the logs of v within the budget, and changes no file.
func (db *DB) replayReadOnly(v *manifest.Version, filler *recovery.Filler) ([]recovery.Tail, error) {
	full := db.newReadOnlyReplay(v)
	defer full.free()
	filler.Full = func(mem *memtable.Table) error {
		full.add(mem, filler.Seq)
		return nil
	}
	dropped, err := recovery.Logs(db.catalog.Dir, v.Logs, v.FlushedSeq, filler.AddInPieces)
	if err != nil {
		return nil, err
	}
	return dropped, full.publish()
}

// sealRecovered adds a generation from the logs and, unless the store is read-only,
// tries to flush it.
func (db *DB) sealRecovered(g *generation) {
	g.distrusted = true
	db.seq.Store(g.lastSeq)
	db.publish(func() { db.mu.sealed = append(db.mu.sealed, g) })
	var err error
	for more := !db.cfg.ReadOnly; more; {
		more, err = db.flushStep()
	}
	db.setState(func() { db.mu.flusher.err = err }) // the flusher will try again
	db.awaitReaping()
}

// removeOrphans removes what a crash left half made or half removed. First it
// makes sure that the manifest is this store's, and is durable.
func (db *DB) removeOrphans() {
	if len(db.catalog.Orphans) == 0 || db.cfg.ReadOnly {
		return
	}
	v := db.refView()
	defer db.unref(v)
	for _, run := range v.runs {
		for _, t := range run.Tables {
			if _, err := t.Reader(); err != nil {
				return // they stay, in case Repair needs them; reads report the damage
			}
		}
	}
	if db.cfg.FS.SyncDir(db.catalog.Path) == nil {
		db.catalog.Discard(db.catalog.Orphans...)
	}
}
