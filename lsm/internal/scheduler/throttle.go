package scheduler

import (
	"math"

	"github.com/varve/varve/manifest"

	"github.com/varve/varve/compaction"
)

// Depths of level 0, in sorted runs.
var (
	// From here, writers are slowed.
	slowRuns = compaction.Policy{}.Level0Runs() + 4
	// Here they stop, unless a compaction is running. While one is, they go on ever
	// more slowly, so that no single write has to wait for the end of a job.
	stopRuns = slowRuns + 12
	// Here they stop in any case, since every read pays for each run.
	maxRuns = 2 * stopRuns
)

const (
	// maxCreditBytes bounds a burst of writes.
	maxCreditBytes = 1 << 20
	// Writers run up a debt between jobs. It is limited to what so many bytes of
	// compaction pay off, or else to about one write between looks at the throttle.
	maxWaitBytes, minDebtBytes = 2 << 20, 32 << 10
)

// A Throttle ties writers to the progress of background work that has fallen behind, so
// that they wait often and briefly, in place of once for a whole flush or compaction. It
// needs no clock and no guess at the disk's speed.
//
// It is plain arithmetic with no lock, so that the compaction simulator can drive one too.
type Throttle struct {
	Shape
	Flushing      bool
	FlushProgress float64 // from 0 to 1
	Compacting    bool

	creditBytes float64 // what writers may add before they wait; negative for a debt
}

// A Shape is how far compaction is behind.
type Shape struct {
	Level0Runs int
	Garbage    float64 // what compaction could free, for each live byte
	Backlog    float64 // as in compaction.Census
}

// ShapeOf measures v. It leaves out what has expired, and the garbage that snapshots may
// pin, since slowing writers would not help compaction to catch up with either.
func ShapeOf(v *manifest.Version, memtableBytes int64) Shape {
	// The backlog is the same for any bound on jobs.
	census := compaction.Count(v, compaction.Policy{MemtableBytes: memtableBytes, JobBytes: 1})
	garbage := census.TableGarbage + census.ValueGarbage
	return Shape{
		Level0Runs: len(manifest.Stack(v.Level0)),
		Garbage:    float64(garbage) / float64(max(census.Bytes-garbage, memtableBytes/2)),
		Backlog:    census.Backlog,
	}
}

// depth is that of level 0, or more if other work is piling up. That work can be
// as large as the store, so it only slows writers, and by a bounded factor.
func (t *Throttle) depth() int {
	const slowGarbage, runsPerGarbage, runsPerBacklog, maxExtraRuns = 0.35, 48, 4, 11
	depth := t.Level0Runs
	if t.Garbage >= slowGarbage { // a few runs may be enough to double a small store
		depth = max(depth, slowRuns+int(min((t.Garbage-slowGarbage)*runsPerGarbage, maxExtraRuns)))
	}
	if t.Backlog > 0 {
		depth = max(depth, slowRuns+int(min(t.Backlog*runsPerBacklog, maxExtraRuns)))
	}
	return depth
}

// rate returns the bytes that writers may add for each that a compaction reads. It
// halves with every two runs, so level 0 settles at the depth that the disk sustains.
func (t *Throttle) rate() float64 { return math.Exp2(-float64(max(t.depth()-slowRuns, 0)) / 2) }

// Compacted credits writers for bytes read by a compaction.
func (t *Throttle) Compacted(bytes int64) {
	t.creditBytes = min(t.creditBytes+t.rate()*float64(bytes), maxCreditBytes)
}

// Wrote charges writers.
func (t *Throttle) Wrote(bytes int64) {
	if t.Behind() {
		maxDebt := min(max(t.rate()*maxWaitBytes, minDebtBytes), maxCreditBytes)
		t.creditBytes = max(t.creditBytes-float64(bytes), -maxDebt)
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
func (t *Throttle) Shallow() bool {
	return t.Level0Runs < stopRuns || t.Compacting && t.Level0Runs < maxRuns
}

// AdmitsLoad reports whether a bulk load may be added. Compaction credits do not
// pace a load, so it has to wait until earlier ones have left the upper levels.
func (t *Throttle) AdmitsLoad() bool {
	const maxBacklog = 3 // steady writes alone stay under it
	return t.Level0Runs < slowRuns && t.Backlog < maxBacklog
}
