// Package throttle ties writers to the progress of background work that has fallen
// behind, so that they wait often and briefly, in place of once for a whole flush or
// compaction. It needs no clock and no guess at the disk's speed.
package throttle

import (
	"math"

	"github.com/varve/varve/compaction"
)

// Writers are slowed from the first of these depths of level 0, and stopped at the
// second.
var (
	slowRuns = compaction.Policy{}.Level0Runs() + 4
	stopRuns = slowRuns + 12
)

// maxCreditBytes bounds a burst, and the wait after one.
const maxCreditBytes = 1 << 20

// A Throttle has no lock of its own. The store keeps its exported fields up to date.
type Throttle struct {
	Flushing      bool
	FlushProgress float64 // from 0 to 1
	Compacting    bool
	Level0Runs    int
	Garbage       float64 // from GarbageRatio

	creditBytes float64
}

// GarbageRatio returns what compaction could free, for each live byte.
func GarbageRatio(c compaction.Census, memtableBytes int64) float64 {
	garbage := c.TableGarbage + c.ValueGarbage
	return float64(garbage) / float64(max(c.Bytes-garbage, memtableBytes/2))
}

// depth is that of level 0, or more if garbage is piling up: a few runs may be
// enough to double a small store.
func (t *Throttle) depth() int {
	const slowGarbage, runsPerGarbage = 0.35, 48
	if t.Garbage < slowGarbage {
		return t.Level0Runs
	}
	return max(t.Level0Runs, slowRuns+int(min(t.Garbage-slowGarbage, 0.24)*runsPerGarbage))
}

// Compacted credits writers for bytes read by a compaction. The rate halves
// with every two runs, so level 0 settles at the depth that the disk sustains.
func (t *Throttle) Compacted(bytes int64) {
	rate := math.Exp2(-float64(max(t.depth()-slowRuns, 0)) / 2)
	t.creditBytes = min(t.creditBytes+rate*float64(bytes), maxCreditBytes)
}

// Wrote charges writers.
func (t *Throttle) Wrote(bytes int64) {
	if t.Behind() {
		t.creditBytes = max(t.creditBytes-float64(bytes), -maxCreditBytes)
	}
}

// Holds reports whether a writer must wait, given how full its memtable is. The
// first part is left for the time that a flush spends sorting, and the last for
// its syncs.
func (t *Throttle) Holds(fill float64) bool {
	return t.Flushing && fill > 0.4+0.5*t.FlushProgress ||
		t.Compacting && t.Behind() && t.creditBytes < 0
}

// Behind reports whether compaction sets the writers' pace.
func (t *Throttle) Behind() bool { return t.depth() >= slowRuns }

// Shallow reports whether level 0 may grow.
func (t *Throttle) Shallow() bool { return t.Level0Runs < stopRuns }
