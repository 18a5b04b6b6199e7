package lsm

import (
	"context"
	"log/slog"
	"time"

	"github.com/varve/varve/internal/format/batch"
	"github.com/varve/varve/lsm/internal/commit"
)

// paceBytes is how much is written between looks at the throttle.
const paceBytes = 32 << 10

// pacedAhead reports whether b waits for the throttle before it takes the writer's
// lock, so that small writers do not share its long wait. Such a batch is too large
// to be joined with others, so the answer is the same at its commit.
func pacedAhead(b *batch.Batch) bool { return commit.GoesAlone(b) }

// pace charges the throttle for the latest writes, and waits as it says. It needs
// db.writer, and an active generation.
func (db *DB) pace() {
	bytes := db.writer.unpacedBytes
	db.writer.unpacedBytes = 0
	db.stalled(db.awaitThrottle(bytes, db.writer.active.mem.Fill()))
}

// paceBatchAhead is pace for a batch that is pacedAhead. It waits until the flush has
// got far enough for the memtable to take the batch.
func (db *DB) paceBatchAhead(b *batch.Batch) {
	fill := float64(memtableBytesFor(b.Load)) / float64(db.memtableBytes())
	db.writer.Lock()
	if g := db.writer.active; g != nil {
		fill += g.mem.Fill()
	}
	db.writer.Unlock()
	db.paceAhead(int64(len(b.Data)), fill)
}

// paceAhead is pace for a write that has yet to take db.writer, and will leave the
// memtable so full. It charges a little at a time, since small writers wait for the
// same debt to be paid.
func (db *DB) paceAhead(bytes int64, fill float64) {
	var waited time.Duration
	for ; bytes > paceBytes; bytes -= paceBytes {
		waited += db.awaitThrottle(paceBytes, 0)
	}
	db.stalled(waited + db.awaitThrottle(bytes, fill))
}

// awaitThrottle charges for some bytes, waits until the throttle lets a memtable be
// so full, and returns how long that took, or zero if it did not wait.
func (db *DB) awaitThrottle(bytes int64, fill float64) time.Duration {
	db.mu.Lock()
	defer db.mu.Unlock()
	if fill > 0.5 && db.mu.spare == nil && !db.mu.needLog {
		db.mu.needLog = true // now, so that it is ready when the memtable is full
		db.mu.flusher.kick()
	}
	db.mu.throttle.Wrote(bytes)
	if !db.throttled(fill) {
		return 0
	}
	start := time.Now()
	for db.throttled(fill) {
		db.mu.changed.Wait()
	}
	return waitedSince(start)
}

// throttled reports whether a writer must wait. It needs db.mu.
func (db *DB) throttled(fill float64) bool {
	if db.mu.fillLimit > 0 {
		fill /= db.mu.fillLimit
	}
	return db.mu.throttle.Holds(fill) && !db.closed.Load()
}

// limitFill paces writers as if the memtable had only a share of its size, or lifts
// the limit if that is zero.
func (db *DB) limitFill(share float64) {
	db.setState(func() { db.mu.fillLimit = share })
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
	start := time.Now()
	defer func() { db.stalled(waitedSince(start)) }()
	if err := db.await(context.Background(), &db.mu.compactor, db.mu.throttle.Shallow); err != nil {
		return err
	}
	return db.await(context.Background(), &db.mu.flusher, db.readyToActivate)
}

// awaitRoomToIngest waits until level 0 can take an ingestion and its flushes, and
// still have room for the writers that come after it.
func (db *DB) awaitRoomToIngest(ctx context.Context) error {
	hasRoom := func() bool {
		after := db.mu.throttle
		after.Level0Runs += maxDrainRounds + 2
		return after.Shallow()
	}
	db.mu.Lock()
	ready := hasRoom()
	db.mu.Unlock()
	if ready {
		return nil
	}
	start := time.Now()
	defer func() { db.stalled(waitedSince(start)) }()
	return db.await(ctx, &db.mu.compactor, hasRoom)
}

// waitedSince is never zero, even if the clock has not moved.
func waitedSince(start time.Time) time.Duration { return max(time.Since(start), 1) }

// stalled records a writer's wait for background work, unless it is zero.
func (db *DB) stalled(d time.Duration) {
	if d == 0 {
		return
	}
	db.counters.stalls.Add(1)
	db.counters.stallNanos.Add(int64(d))
	if d >= 100*time.Millisecond {
		db.cfg.info("writes stalled behind background work", slog.Duration("for", d))
	}
}
