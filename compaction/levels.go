package compaction

import (
	"bytes"
	"cmp"
	"math"
	"slices"

	"github.com/varve/varve/kv"
	"github.com/varve/varve/manifest"
)

// A level's score is its size over its target, and the level with the highest score is
// compacted first. When they compete with level 0, other levels count for no more than
// maxScore. That is because writers wait for level 0, while a bulk load can put another
// level any distance over its target. What goes beyond maxScore is the backlog, for which
// writers are slowed instead.
const maxScore = 2.5

// A picker is a version, a policy, and the target sizes that follow from the two. It
// lives for one call of Pick.
type picker struct {
	Policy
	v       *manifest.Version
	level0  []level0Run // oldest first
	sizes   [manifest.Levels]int64
	targets [manifest.Levels]float64 // zero for a level that should be empty
	base    int                      // where level 0 goes
	// copyBytes is about the most that a job may copy from value files.
	copyBytes int64
	claims    claims
}

func newPicker(v *manifest.Version, policy Policy) *picker {
	p := &picker{Policy: policy, v: v, level0: splitLevel0(v.Level0), copyBytes: math.MaxInt64}
	for level, t := range v.Tables {
		p.sizes[level] += t.Size
	}
	size := p.sizes[bottom]
	if p.bounded() {
		p.copyBytes = p.JobBytes
		// A bulk load can make any run the largest. It is on its way to the bottom,
		// and the levels above it are needed meanwhile.
		size = slices.Max(p.sizes[1:])
		for _, run := range p.level0 {
			size = max(size, run.bytes)
		}
	}
	p.setTargets(float64(size))
	// Level 0 may not skip a level that has data, or that older data would hide it.
	for level := p.base - 1; level > 0; level-- {
		if len(v.Deeper[level]) > 0 {
			p.base = level
		}
	}
	for _, job := range p.Running {
		p.claim(job)
	}
	return p
}

// bounded reports whether the size of each job is limited. Only then may a job have an
// End, a Join or a To of zero. See Policy.JobBytes.
func (p Policy) bounded() bool { return p.JobBytes > 0 }

// maxBaseBytes returns the largest target that the base level may have.
func (p Policy) maxBaseBytes() float64 {
	return fanout * float64(max(p.MemtableBytes, 1)*level0Runs/2)
}

// setTargets chooses the base level and the targets for a last level of the given size.
// As with RocksDB's dynamic level sizes, the targets shrink by a constant ratio from the
// last level up, until they reach about what one compaction of level 0 brings.
func (p *picker) setTargets(size float64) {
	spread := max(size*fanout/p.maxBaseBytes(), 1)
	steps := min(math.Ceil(math.Log(spread)/math.Log(fanout)), bottom)
	step := math.Pow(spread, 1/steps)
	if p.bounded() && step > fanout {
		// All levels are in use. Level 0 is merged with the whole of level 1 at
		// once, so that level must not grow with the store.
		step = math.Pow(spread/fanout, 1/(steps-1))
	}
	p.base = bottom
	for p.base > bottom+1-int(steps) {
		p.base--
		size /= step
		p.targets[p.base] = size
	}
}

// backlog returns by how many targets the fullest level is beyond maxScore.
func (p *picker) backlog() float64 {
	worst := float64(p.sizes[0]) / p.maxBaseBytes()
	for level := 1; level < bottom; level++ {
		worst = max(worst, float64(p.sizes[level])/max(p.targets[level], p.maxBaseBytes()))
	}
	return max(worst-maxScore, 0)
}

// relieveFullest returns a job for the most pressing of the levels that have reached their
// targets, and need not wait for a running job.
func (p *picker) relieveFullest() *Job {
	for _, level := range p.levelsDue() {
		var job *Job
		if level == 0 {
			job = p.relieveLevel0()
		} else {
			job = p.relieve(level)
		}
		if p.admit(job) != nil {
			return job
		}
	}
	return nil
}

// levelsDue returns the levels that have reached their targets, the most pressing first.
// What running jobs are taking out of a level does not count.
func (p *picker) levelsDue() (levels []int) {
	scores := [bottom]float64{0: p.level0Score()}
	for level := 1; level < bottom; level++ {
		scores[level] = float64(p.sizes[level]-p.leavingBytes(level)) / max(p.targets[level], 1)
	}
	if p.bounded() && scores[0] >= maxScore {
		scores[0] = math.Inf(1)
	}
	for level, score := range scores {
		if score >= 1 {
			levels = append(levels, level)
		}
	}
	slices.SortStableFunc(levels, func(a, b int) int { return cmp.Compare(scores[b], scores[a]) })
	if len(p.Running) == 0 || scores[0] < 1 || p.firstFreeInLevel0() > 0 {
		return levels
	}
	// Level 0 is due, and the running jobs are all at work elsewhere. Writers wait for level
	// 0, so this job goes to it, or to the base level if that must make room first.
	servesLevel0 := func(level int) bool { return level <= p.base }
	first := slices.DeleteFunc(slices.Clone(levels), func(level int) bool { return !servesLevel0(level) })
	return append(first, slices.DeleteFunc(levels, servesLevel0)...)
}

// relieve returns a job that makes a level smaller, or lets a later job do so
// without rewriting it. The level is neither level 0 nor the last, and has tables.
func (p *picker) relieve(level int) *Job {
	run := p.v.Deeper[level]
	if job := p.clearPathFor(run, p.sizes[level], level+1); job != nil {
		return job
	}
	// The cheapest table overlaps the fewest bytes of the next level for its own size. If
	// every table must wait for another job, the job for the first is the one that waits.
	best, bestCost := run[0], math.Inf(1)
	next := overlapWalk{run: p.v.Deeper[level+1]}
	for i, t := range run {
		lower := next.overlapping(t)
		cost := float64(lower.Bytes()) / float64(t.Size+1)
		if cost < bestCost && p.blocker(&Job{Upper: run[i : i+1], Lower: lower, To: level + 1}) == nil {
			best, bestCost = t, cost
		}
	}
	return p.pushDown(level, best)
}

// clearPathFor handles a run that is far too large for the level under it, as a bulk
// load may be. Merging would rewrite the run at every level, and keep the levels above
// waiting all that time. It is cheaper to push down the few tables that are in its way,
// after which the run goes down by trivial moves. It returns nil if that does not apply.
func (p *picker) clearPathFor(run manifest.Run, runBytes int64, under int) *Job {
	if !p.bounded() || under == bottom || float64(runBytes) <= 2*max(p.targets[under], p.maxBaseBytes()) {
		return nil
	}
	next := overlapWalk{run: p.v.Deeper[under]}
	for _, t := range run {
		if blockers := next.overlapping(t); len(blockers) > 0 {
			return p.pushDown(under, blockers[0])
		}
	}
	return nil
}

// pushDown returns the job that takes t to the next level, from one that is neither
// level 0 nor the last.
func (p *picker) pushDown(level int, t *manifest.Table) *Job {
	job := &Job{Upper: []*manifest.Table{t}, To: level + 1}
	job.Lower = p.v.Deeper[job.To].Overlapping(t.Smallest, t.Largest)
	job.Move = len(job.Lower) == 0 && p.movable(t, job.To)
	switch {
	case !p.bounded():
		// The job stays as it is, with one upper table and all that it overlaps.
	case job.Move:
		job.Upper = p.movableFrom(level, t)
	case len(job.Lower) > countWithin(job.Lower, p.JobBytes):
		// A small table may span any amount of the next level, so only its first keys go.
		job.Lower = job.Lower[:countWithin(job.Lower, p.JobBytes)]
		job.End = kv.After(job.Lower[len(job.Lower)-1].Largest)
	case len(job.Lower) > 0:
		job.Upper = p.withNeighbours(level, t, job.Lower)
	}
	return job
}

// withNeighbours returns t and the tables beside it that lie within the bounds of lower.
// They add nothing to what is rewritten of the next level, and each would otherwise
// rewrite a table of lower again in a job of its own.
func (p *picker) withNeighbours(level int, t *manifest.Table, lower manifest.Run) manifest.Run {
	run := p.v.Deeper[level]
	smallest, largest := lower[0].Smallest, lower[len(lower)-1].Largest
	start := run.Search(t.Smallest)
	end := start + 1
	// The job must need no more spare disk space than other jobs do.
	room := p.maxUpperBytes() - t.Size - lower.Bytes()
	for end < len(run) && run[end].Size <= room && bytes.Compare(run[end].Largest, largest) <= 0 {
		room -= run[end].Size
		end++
	}
	for start > 0 && run[start-1].Size <= room && bytes.Compare(run[start-1].Smallest, smallest) >= 0 {
		start--
		room -= run[start].Size
	}
	return run[start:end]
}

// movableFrom returns first, and the tables after it that can move down with it. Each
// move writes the manifest, so a job for each table would take quadratic time.
func (p *picker) movableFrom(level int, first *manifest.Table) manifest.Run {
	run := p.v.Deeper[level]
	run = run[run.Search(first.Smallest):]
	next := overlapWalk{run: p.v.Deeper[level+1]}
	for i, t := range run {
		reachesAClaim := i > 0 && p.claimant(level, level+1, t.Smallest, t.Largest) != nil
		if len(next.overlapping(t)) > 0 || !p.movable(t, level+1) || reachesAClaim {
			return run[:i]
		}
	}
	return run
}

// movable reports whether t may go to a level without being rewritten. It may not if it
// has tombstones or range deletes and nothing lies under that level for them to hide,
// because a rewrite would drop them and a move would keep them.
func (p *picker) movable(t *manifest.Table, to int) bool {
	return t.Deletes+t.Spans == 0 || p.below(to, t.Smallest, t.Largest).bytes > 0
}

// countWithin returns how many of the first tables fit in maxBytes, but at least
// one if there is any.
func countWithin(tables []*manifest.Table, maxBytes int64) int {
	for i, t := range tables {
		maxBytes -= t.Size
		if maxBytes < 0 && i > 0 {
			return i
		}
	}
	return len(tables)
}

// An amount is a quantity of data in tables.
type amount struct{ bytes, entries float64 }

func (a *amount) add(tables ...*manifest.Table) {
	for _, t := range tables {
		a.bytes += float64(t.Size)
		a.entries += float64(t.Entries)
	}
}

// below returns what the levels under level have in a range of keys.
func (p *picker) below(level int, smallest, largest []byte) (a amount) {
	for _, run := range p.v.Deeper[level+1:] {
		a.add(run.Overlapping(smallest, largest)...)
	}
	return a
}

// An overlapWalk finds the tables of a run that overlap each of a series of tables,
// which come in the order of their keys. A whole level takes linear time.
type overlapWalk struct{ run manifest.Run }

func (w *overlapWalk) overlapping(t *manifest.Table) manifest.Run {
	for len(w.run) > 0 && bytes.Compare(w.run[0].Largest, t.Smallest) < 0 {
		w.run = w.run[1:]
	}
	n := 0
	for n < len(w.run) && bytes.Compare(w.run[n].Smallest, t.Largest) <= 0 {
		n++
	}
	return w.run[:n]
}

// A belowWalk is picker.below for the tables of one level, in the order of their keys.
type belowWalk []overlapWalk

func (p *picker) walkBelow(level int) (w belowWalk) {
	for _, run := range p.v.Deeper[level+1:] {
		w = append(w, overlapWalk{run})
	}
	return w
}

func (w belowWalk) below(t *manifest.Table) (a amount) {
	for i := range w {
		a.add(w[i].overlapping(t)...)
	}
	return a
}
