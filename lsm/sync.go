package lsm

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"syscall"

	"github.com/varve/varve/internal/catalog"
	"github.com/varve/varve/manifest"
)

// Sync makes every write that has returned durable.
func (db *DB) Sync() error {
	return db.call(context.Background(), func(ctx context.Context) error {
		if db.cfg.ReadOnly {
			return nil
		}
		db.mu.Lock()
		generations := db.generations()
		db.mu.Unlock()
		// In order, since a synced frame vouches for all the earlier logs.
		for _, g := range generations {
			if err := db.syncGeneration(ctx, g); err != nil {
				return err
			}
		}
		return nil
	})
}

// syncGeneration makes g durable in its log or, failing that, in a table.
func (db *DB) syncGeneration(ctx context.Context, g *generation) error {
	if g.log != nil {
		unsynced := g.log.Unsynced()
		err := g.log.Sync()
		if err == nil && unsynced && db.writer.TryLock() { // a writer's own frame is as good as a mark
			if g == db.writer.active {
				err = g.log.Mark()
			}
			db.writer.Unlock()
		}
		if err == nil {
			return nil
		}
		db.writer.Lock()
		db.distrust(g, err)
		db.writer.Unlock()
	}
	return db.await(ctx, &db.mu.flusher, func() bool { return !slices.Contains(db.mu.sealed, g) && g != db.mu.active })
}

// syncLogs is Sync for the compactor, which may wait for nobody. It reports
// whether it worked.
func (db *DB) syncLogs() bool {
	db.mu.Lock()
	generations := db.generations()
	distrusted := slices.ContainsFunc(generations, func(g *generation) bool { return g.distrusted })
	db.mu.Unlock()
	if distrusted {
		return false // the flush will wake the compactor
	}
	if slices.ContainsFunc(generations, func(g *generation) bool { return g.log.Sync() != nil }) {
		db.tasks.Go(func() { _ = db.Sync() }) // which sees the failure too, and flushes
		return false
	}
	return true
}

// syncPeriodically starts a sync within half the interval of any write, which
// leaves the other half for the disk.
func (db *DB) syncPeriodically() {
	for db.syncAlarm.wait(db.ctx) && sleep(db.ctx, db.cfg.SyncInterval/2) {
		db.syncAlarm.clear()
		_ = db.Sync() // the flusher has taken over, reports the error, and retries
	}
}

// finishLogs makes a stopped store durable. Logs that cannot be flushed, as on
// a full disk, are synced, and the manifest records their lengths, so that
// damage to them cannot pass for a torn tail.
func (db *DB) finishLogs() error {
	var flushErr error
	for flushErr == nil && len(db.mu.sealed) > 0 {
		_, flushErr = db.flushStep()
	}
	var edit manifest.Edit
	for _, g := range db.mu.sealed {
		var err error
		switch {
		case g.log != nil:
			err = g.log.Sync()
		case errors.Is(flushErr, syscall.ENOSPC):
			err = db.syncRecovered(g)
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
		finished.Size = g.log.bytes()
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

// syncRecovered syncs the logs that an earlier process left.
func (db *DB) syncRecovered(g *generation) error {
	for _, number := range g.logs {
		f, _, err := db.catalog.Open(catalog.Log.Name(number))
		if err == nil {
			err = errors.Join(f.Sync(), f.Close())
		}
		if err != nil {
			return err
		}
	}
	return nil
}
