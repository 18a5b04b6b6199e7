package lsm

import (
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"syscall"

	"github.com/varve/varve/internal/format/batch"
	"github.com/varve/varve/internal/format/catalog"
	"github.com/varve/varve/lsm/internal/recovery"
	"github.com/varve/varve/manifest"
	"github.com/varve/varve/wal"
)

// Close makes every write durable and releases the store. Calls that are under
// way finish or return ErrClosed, as do all later ones, on its snapshots and
// iterators too. A second Close waits for the first and returns nil.
func (db *DB) Close() (err error) {
	if db.neverOpened() {
		return nil
	}
	db.closeOnce.Do(func() {
		// These are deferred so that the store is released even if a user's FS panics.
		defer func() { err = errors.Join(err, db.dirLock.Close()) }()
		defer db.release()
		db.stop()
		if !db.cfg.ReadOnly {
			err = db.finishLogs()
		}
	})
	return err
}

// stop ends all activity but that of readers and of the caller.
func (db *DB) stop() {
	db.setState(func() { db.closed.Store(true) })
	db.cancel()
	db.tasks.Wait()
	db.writer.Lock()
	defer db.writer.Unlock()
	db.seal()
}

// release frees what a stopped store holds, except the directory's lock.
func (db *DB) release() {
	db.closeViews()
	db.closeGenerations()
	db.scratch.Close()
}

// finishLogs makes a stopped store durable. Logs that cannot be flushed, as on
// a full disk, are synced, and the manifest records their lengths, so that
// damage to them cannot pass for a torn tail.
func (db *DB) finishLogs() error {
	var flushErr error
	for flushErr == nil && len(db.mu.sealed) > 0 {
		_, flushErr = db.flushStep()
	}
	if err := db.catalog.CheckPresent(); err != nil {
		return err
	}
	var edit manifest.Edit
	for _, g := range db.mu.sealed {
		var err error
		switch {
		case g.log != nil:
			err = g.log.Sync()
		case errors.Is(flushErr, syscall.ENOSPC):
			err = db.finishRecovered(g, &edit)
		case !g.mem.Empty():
			err = errors.New("the recovered writes are not in a table")
		}
		if err != nil {
			return fmt.Errorf("varve: closing: a power cut may lose the last writes: %w", errors.Join(flushErr, err))
		}
		if g.log == nil {
			continue
		}
		finished := g.log.File
		finished.Size = g.log.SyncedSize()
		edit.Logs = append(edit.Logs, finished)
		_ = g.log.Mark() // the next best proof, should the manifest fail too
	}
	if len(edit.Logs) > 0 {
		err := errors.Join(flushErr, db.catalog.Apply(edit, func(*manifest.Version) {}))
		db.cfg.log(slog.LevelWarn, "closed without a flush; the next Open replays the log", slog.Any("error", err))
	}
	db.catalog.Discard()
	return nil
}

// finishRecovered syncs the logs that an earlier process left. It gives edit their
// lengths, except of those that lie beyond a gap and were not replayed.
func (db *DB) finishRecovered(g *generation, edit *manifest.Edit) error {
	for _, log := range db.catalog.Version().Logs {
		if !slices.Contains(g.logs, log.Number) {
			continue
		}
		f, _, err := db.catalog.Open(catalog.Log.Name(log.Number))
		if err == nil {
			err = errors.Join(f.Sync(), f.Close())
		}
		if err != nil {
			return err
		}
		replayed := true
		s, err := recovery.Log(db.catalog.Dir, log, func(f wal.Frame, _ *batch.Batch) error {
			replayed = replayed && f.Seq <= g.lastSeq
			return nil
		})
		if log.Size = s.End; err == nil && replayed {
			edit.Logs = append(edit.Logs, log)
		}
	}
	return nil
}
