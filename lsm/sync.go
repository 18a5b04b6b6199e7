package lsm

import (
	"context"
	"slices"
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
		return db.catalog.CheckPresent() // syncing a file that has been removed succeeds
	})
}

// syncGeneration makes g durable in its log or, failing that, in a table.
func (db *DB) syncGeneration(ctx context.Context, g *generation) error {
	if g.log != nil && db.syncLog(g) == nil {
		return nil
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
