package lsm

import (
	"bytes"
	"context"
	"errors"
	"log/slog"
	"slices"
	"sync"

	"github.com/varve/varve/kv"
	"github.com/varve/varve/manifest"
)

// This file lets reads trigger a compaction. Jumping a dead range still takes a
// seek, so a few live keys among many tombstones stay slow to list until the
// tombstones are gone. Once scans have wasted about as much time on them as their
// removal would take, the store removes them.

const (
	// So much of each move and of each scan is not counted as waste, which leaves
	// ordinary deletes, and the head of a queue, to ordinary compaction.
	freeStepsPerMove = 4
	freeStepsPerScan = 64
	// Below this much waste, a flush's syncs would cost more than they save.
	minWastedSteps = 32 << 10
)

// waste is the steps that scans have spent on dead entries, and where.
type waste struct {
	steps       int64
	first, last []byte // keys; meaningless while steps is zero
	newestSeq   uint64 // of those entries
}

// add takes in some steps between two keys, in either order.
func (w *waste) add(a, b []byte, steps int64) {
	if bytes.Compare(a, b) > 0 {
		a, b = b, a
	}
	if w.steps == 0 || bytes.Compare(a, w.first) < 0 {
		w.first = append(w.first[:0], a...)
	}
	if w.steps == 0 || bytes.Compare(b, w.last) > 0 {
		w.last = append(w.last[:0], b...)
	}
	w.steps += steps
}

// noteWaste counts the steps that one move has spent between two keys.
func (s *scan) noteWaste(a, b []byte, steps int) {
	if steps <= freeStepsPerMove {
		return
	}
	s.waste.add(a, b, int64(steps-freeStepsPerMove))
	if s.waste.steps > 32*minWastedSteps {
		s.reportWaste() // The iterator may stay open for long.
	}
}

// reportWaste hands what the scan has wasted to the store.
func (s *scan) reportWaste() {
	if s.waste.steps > freeStepsPerScan && !s.db.cfg.ReadOnly {
		s.db.addWaste(&s.waste, s.version)
	}
	s.waste.steps, s.waste.newestSeq = 0, 0
}

// readCompactions is the state of the compactions that reads trigger. No other lock
// is held while its own is taken.
type readCompactions struct {
	sync.Mutex
	// The waste is counted afresh for each version, since a flush or a compaction may
	// have removed its cause.
	waste     waste
	version   uint64 // its NextNumber
	nextCheck int64  // of waste.steps
	running   bool

	// A compaction cannot remove what a snapshot still needs. So that reads alone do
	// not keep a store busy, each one that follows another with few writes in between
	// needs twice the waste.
	lastSeq uint64
	repeats int
}

// addWaste takes in the waste of a scan of v, and starts a compaction if one is due.
func (db *DB) addWaste(w *waste, v *manifest.Version) {
	r, due := db.readCompactions.add(w, v, db.seq.Load(), db.snapshots.OldestSeq())
	if !due {
		return
	}
	if !db.admit() {
		db.readCompactions.finished()
		return
	}
	go func() {
		defer db.tasks.Done()
		defer db.readCompactions.finished()
		err := db.Compact(db.ctx, r)
		if err != nil && !errors.Is(err, ErrClosed) && !errors.Is(err, context.Canceled) {
			db.cfg.log(slog.LevelWarn, "could not remove the tombstones that scans keep passing", slog.Any("error", err))
		}
	}()
}

// add takes in the waste of a scan of v. If it reports that a range is due for
// compaction, finished must follow.
func (c *readCompactions) add(w *waste, v *manifest.Version, seq, oldestSnapshot uint64) (_ Range, due bool) {
	const fewWrites = 1024
	c.Lock()
	defer c.Unlock()
	if c.running || v.NextNumber < c.version || oldestSnapshot < w.newestSeq {
		return Range{}, false
	}
	if v.NextNumber > c.version {
		c.version, c.waste.steps, c.nextCheck = v.NextNumber, 0, 0
	}
	c.waste.add(w.first, w.last, w.steps)
	if c.waste.steps < max(c.nextCheck, minWastedSteps) {
		return Range{}, false
	}
	if seq-c.lastSeq > fewWrites {
		c.repeats = 0
	}
	const maxRepeats = 16
	cost := max(compactionSteps(v, c.waste.first, c.waste.last, seq), minWastedSteps)
	c.nextCheck = cost << min(c.repeats, maxRepeats)
	if c.waste.steps < c.nextCheck {
		return Range{}, false
	}
	c.running, c.lastSeq = true, seq
	c.repeats++
	c.waste.steps, c.nextCheck = 0, 0
	return Range{Start: bytes.Clone(c.waste.first), End: kv.After(c.waste.last)}, true
}

func (c *readCompactions) finished() {
	c.Lock()
	defer c.Unlock()
	c.running = false
}

func (c *readCompactions) isRunning() bool {
	c.Lock()
	defer c.Unlock()
	return c.running
}

// compactionSteps returns the cost of compacting the keys from first to last, in
// steps of a scan, for a store that is at seq.
func compactionSteps(v *manifest.Version, first, last []byte, seq uint64) int64 {
	const bytesPerStep = 16
	// The memtables would be flushed in any case, so they count for little.
	steps := int64(seq-min(v.FlushedSeq, seq)) / 2
	for _, run := range v.Runs() {
		from := run.Search(first)
		to := from
		for ; to < len(run) && bytes.Compare(run[to].Smallest, last) <= 0; to++ {
			steps += run[to].Entries + run[to].Size/bytesPerStep
		}
		if to > from {
			// A table goes down whole, and so draws in all that lies under it.
			first = slices.MinFunc([][]byte{first, run[from].Smallest}, bytes.Compare)
			last = slices.MaxFunc([][]byte{last, run[to-1].Largest}, bytes.Compare)
		}
	}
	return steps
}
