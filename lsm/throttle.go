package lsm

import (
	"context"
	"log/slog"
	"math"
	"time"

	"github.com/varve/varve/compaction"
)

const (
	// paceBytes is how much is written between looks at the throttle.
	paceBytes = 32 << 10
	// Writers are slowed from the first of these depths of level 0, and stopped
	// at the second.
	slowRuns = compaction.Level0Runs + 4
	stopRuns = slowRuns + 12
	// maxCreditBytes bounds a burst, and the wait after one.
	maxCreditBytes = 1 << 20
)

// A throttle ties writers to the progress of background work that has fallen
// behind, so that they wait often and briefly, in place of once for a whole
// flush or compaction. It needs no clock and no guess at the disk's speed.
type throttle struct {
	flushing      bool
	flushProgress float64 // from 0 to 1
	compacting    bool
	level0Runs    int
	garbage       float64 // that compaction could free, for each live byte
	creditBytes   float64
}

// depth is that of level 0, or more if garbage is piling up: a few runs may be
// enough to double a small store.
func (t *throttle) depth() int {
	const slowGarbage, runsPerGarbage = 0.35, 48
	if t.garbage < slowGarbage {
		return t.level0Runs
	}
	return max(t.level0Runs, slowRuns+int(min(t.garbage-slowGarbage, 0.24)*runsPerGarbage))
}

func garbageRatio(c compaction.Census, memtableBytes int64) float64 {
	garbage := c.TableGarbage + c.ValueGarbage
	return float64(garbage) / float64(max(c.Bytes-garbage, memtableBytes/2))
}

// compacted credits writers for bytes read by a compaction. The rate halves
// with every two runs, so level 0 settles at the depth that the disk sustains.
func (t *throttle) compacted(bytes int64) {
	rate := math.Exp2(-float64(max(t.depth()-slowRuns, 0)) / 2)
	t.creditBytes = min(t.creditBytes+rate*float64(bytes), maxCreditBytes)
}

func (t *throttle) wrote(bytes int64) {
	if t.depth() >= slowRuns {
		t.creditBytes = max(t.creditBytes-float64(bytes), -maxCreditBytes)
	}
}

// holds reports whether a writer must wait, given how full its memtable is. The
// first part is left for the time that a flush spends sorting, and the last for
// its syncs.
func (t *throttle) holds(fill float64) bool {
	return t.flushing && fill > 0.4+0.5*t.flushProgress ||
		t.compacting && t.depth() >= slowRuns && t.creditBytes < 0
}

// pace waits as the throttle says. It needs db.writer.
func (db *DB) pace() {
	fill, t := db.writer.active.mem.Fill(), &db.mu.throttle
	db.mu.Lock()
	if fill > 0.5 && db.mu.spare == nil && !db.mu.needLog {
		db.mu.needLog = true
		db.mu.flusher.kick()
	}
	t.wrote(db.writer.unpacedBytes)
	db.writer.unpacedBytes = 0
	var start time.Time
	if t.holds(fill) {
		for start = time.Now(); t.holds(fill) && !db.closed.Load(); {
			db.mu.changed.Wait()
		}
	}
	db.mu.Unlock()
	if !start.IsZero() {
		db.stalled(start)
	}
}

// shallow reports whether level 0 may grow. It needs db.mu.
func (db *DB) shallow() bool { return db.mu.throttle.level0Runs < stopRuns }

// awaitRoom waits until a new generation may start. It needs db.writer.
func (db *DB) awaitRoom() error {
	db.mu.Lock()
	ready := db.readyToActivate() && db.shallow()
	db.mu.needLog = true
	db.mu.Unlock()
	if ready {
		return nil
	}
	defer db.stalled(time.Now())
	if err := db.await(context.Background(), &db.mu.compactor, db.shallow); err != nil {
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
