package lsm

import (
	"context"
	"log/slog"
	"time"
)

// paceBytes is how much is written between looks at the throttle.
const paceBytes = 32 << 10

// pace waits as the throttle says. It needs db.writer.
func (db *DB) pace() {
	fill, t := db.writer.active.mem.Fill(), &db.mu.throttle
	db.mu.Lock()
	if fill > 0.5 && db.mu.spare == nil && !db.mu.needLog {
		db.mu.needLog = true
		db.mu.flusher.kick()
	}
	t.Wrote(db.writer.unpacedBytes)
	db.writer.unpacedBytes = 0
	var start time.Time
	if t.Holds(fill) {
		for start = time.Now(); t.Holds(fill) && !db.closed.Load(); {
			db.mu.changed.Wait()
		}
	}
	db.mu.Unlock()
	if !start.IsZero() {
		db.stalled(start)
	}
}

// awaitRoom waits until a new generation may start. It needs db.writer.
func (db *DB) awaitRoom() error {
	db.mu.Lock()
	ready := db.readyToActivate() && db.mu.throttle.Shallow()
	db.mu.needLog = true
	db.mu.Unlock()
	if ready {
		return nil
	}
	defer db.stalled(time.Now())
	if err := db.await(context.Background(), &db.mu.compactor, db.mu.throttle.Shallow); err != nil {
		return err
	}
	return db.await(context.Background(), &db.mu.flusher, db.readyToActivate)
}

func (db *DB) stalled(since time.Time) {
	d := time.Since(since)
	db.counters.stalls.Add(1)
	db.counters.stallNanos.Add(int64(d))
	if d >= 100*time.Millisecond {
		db.cfg.info("writes stalled behind background work", slog.Duration("for", d))
	}
}
