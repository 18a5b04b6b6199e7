package compactor

import (
	"bytes"
	"context"
	"log/slog"
	"slices"
	"sync"

	"github.com/varve/varve/kv"
	"github.com/varve/varve/manifest"
)

// This file lets reads trigger a compaction. Jumping a dead range still takes a seek, so
// a few live keys among many tombstones stay slow to list until the tombstones are gone.
// Once scans have wasted about as much time on them as their removal would take, the
// store removes them.

// MinWastedSteps is the least waste that is worth a compaction. Below it, the syncs of the
// flush would cost more than they save.
const MinWastedSteps = 32 << 10

// Waste is the steps that scans have spent on dead entries, and where.
type Waste struct {
	Steps       int64
	NewestSeq   uint64 // of those entries
	first, last []byte // keys; meaningless while Steps is zero
}

// Add takes in some steps between two keys, in either order.
func (w *Waste) Add(a, b []byte, steps int64) {
	if bytes.Compare(a, b) > 0 {
		a, b = b, a
	}
	if w.Steps == 0 || bytes.Compare(a, w.first) < 0 {
		w.first = append(w.first[:0], a...)
	}
	if w.Steps == 0 || bytes.Compare(b, w.last) > 0 {
		w.last = append(w.last[:0], b...)
	}
	w.Steps += steps
}

// AddWaste takes in the waste of a scan of v, and starts a compaction if one is due.
func (c *Compactor) AddWaste(w *Waste, v *manifest.Version) {
	if c.Config.ReadOnly || c.Versions.OldestSnapshotSeq() < w.NewestSeq {
		return // No compaction could remove those entries now.
	}
	start, end, due := c.wasteAccount.add(w, v, c.Versions.Seq())
	if !due {
		return
	}
	started := c.Scheduler.Go(func(ctx context.Context) {
		defer c.wasteAccount.finished()
		err := c.CompactRange(ctx, start, end)
		if err != nil && !c.Scheduler.Stopped() {
			c.Config.Log(slog.LevelWarn, "could not remove the tombstones that scans keep passing", slog.Any("error", err))
		}
	})
	if !started {
		c.wasteAccount.finished()
	}
}

// A wasteAccount adds up the waste of a store's scans. No other lock is taken under its own.
type wasteAccount struct {
	sync.Mutex
	// The waste is counted afresh for each version, since a flush or a compaction may have
	// removed its cause.
	waste      Waste
	version    uint64 // its NextNumber
	nextCheck  int64  // of waste.Steps
	compacting bool

	// A compaction cannot remove what a snapshot still needs. So that reads alone do not
	// keep a store busy, each one that follows another with few writes in between needs
	// twice the waste.
	lastSeq uint64
	repeats int
}

// add takes in the waste of a scan of v, in a store that is at seq. If it reports that a
// range is due for compaction, finished must follow.
func (a *wasteAccount) add(w *Waste, v *manifest.Version, seq uint64) (start, end []byte, due bool) {
	const fewWrites, maxRepeats = 1024, 16
	a.Lock()
	defer a.Unlock()
	if a.compacting || v.NextNumber < a.version {
		return nil, nil, false
	}
	if v.NextNumber > a.version {
		a.version = v.NextNumber
		a.waste.Steps, a.nextCheck = 0, 0
	}
	a.waste.Add(w.first, w.last, w.Steps)
	if a.waste.Steps < max(a.nextCheck, MinWastedSteps) {
		return nil, nil, false
	}
	if seq-a.lastSeq > fewWrites {
		a.repeats = 0
	}
	cost := max(compactionSteps(v, a.waste.first, a.waste.last, seq), MinWastedSteps)
	a.nextCheck = cost << min(a.repeats, maxRepeats)
	if a.waste.Steps < a.nextCheck {
		return nil, nil, false
	}
	a.compacting = true
	a.lastSeq = seq
	a.repeats++
	a.waste.Steps, a.nextCheck = 0, 0
	return bytes.Clone(a.waste.first), kv.After(a.waste.last), true
}

func (a *wasteAccount) finished() {
	a.Lock()
	defer a.Unlock()
	a.compacting = false
}

func (a *wasteAccount) isCompacting() bool {
	a.Lock()
	defer a.Unlock()
	return a.compacting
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
