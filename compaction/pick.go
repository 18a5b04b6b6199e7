// Package compaction chooses which tables to merge, and merges entries,
// dropping those that no reader can see. It touches no file.
package compaction

import (
	"bytes"
	"math"
	"slices"

	"github.com/varve/varve/kv"
	"github.com/varve/varve/manifest"
)

// Each pass over level 0 rewrites the level below, so a busy store lets several runs
// pile up.
const level0Runs = 8

const (
	bottom = manifest.Levels - 1
	// fanout is the most that a level outgrows the one above, until all levels
	// are in use. Beyond it, another level saves more rewriting than it adds.
	fanout = 4
	// An idle store merges tables down if they are this fraction of what
	// lies below them.
	tidyFraction = 8
	// maxRuns bounds the memory of one merge.
	maxRuns = 32
)

// A Mood says how much work is worth doing.
type Mood uint8

// The moods, from the most sparing.
const (
	Busy    Mood = iota // only what keeps the levels in shape, and garbage in bounds
	Idle                // also what returns a fair share of the space
	Cramped             // also whatever may return any space
)

// A Policy is what Pick knows besides the version.
type Policy struct {
	_ [0]func() // not comparable, so it may gain any field

	MemtableBytes int64
	// The sizes at which new files are cut.
	TableBytes, ValueFileBytes int64
	Mood                       Mood
	// OldestSeq is the sequence number of the oldest snapshot, or kv.MaxSeq.
	OldestSeq uint64
	Now       int64 // as for Merge
}

// Level0Runs returns the number of runs at which level 0 is compacted.
func (Policy) Level0Runs() int { return level0Runs }

// A Job merges Upper and Lower into new tables in level To.
type Job struct {
	Upper []*manifest.Table // from one level above To, oldest first; may be empty
	Lower manifest.Run      // from To
	To    int
	// Move means that Upper can go to level To as it is.
	Move bool
	// Evacuate has the numbers of value files to copy values out of.
	Evacuate map[uint64]bool
}

// Settled returns a sequence number that no reader, and no write that j leaves
// above its output, is before; or zero. Raising older entries to it changes no
// order. Lowering them would, if a repair met the tables that they came from.
func (j *Job) Settled(v *manifest.Version, oldestSeq uint64) uint64 {
	if j.To != bottom || len(j.Evacuate) > 0 { // a repair must know two places of a value for one write
		return 0
	}
	inputs := slices.Concat(j.Upper, j.Lower)
	smallest, largest := bounds(inputs)
	var settled uint64
	for _, t := range inputs {
		settled = max(settled, min(t.MaxSeq, oldestSeq))
	}
	for level, t := range v.Tables {
		if level < bottom && t.Overlaps(smallest, kv.After(largest)) && !slices.Contains(j.Upper, t) {
			settled = min(settled, t.MinSeq-1)
		}
	}
	return settled
}

// DropsExpired reports whether j would remove an entry that has expired by now.
func (j *Job) DropsExpired(now int64) bool {
	return slices.ContainsFunc(slices.Concat(j.Upper, j.Lower), func(t *manifest.Table) bool { return hasExpired(t, now) })
}

type picker struct {
	Policy
	v       *manifest.Version
	targets [manifest.Levels]float64 // zero for a level that should be empty
	base    int                      // where level 0 goes
}

// newPicker sizes the levels from the bottom up, in equal steps from the data
// that is there to what one compaction of level 0 brings.
func newPicker(v *manifest.Version, policy Policy) *picker {
	p := &picker{Policy: policy, v: v, base: bottom}
	size := float64(v.Deeper[bottom].Bytes())
	spread := max(size/float64(max(p.MemtableBytes, 1)*level0Runs/2), 1)
	steps := min(math.Ceil(math.Log(spread)/math.Log(fanout)), bottom)
	for p.base > bottom+1-int(steps) {
		p.base--
		size /= math.Pow(spread, 1/steps)
		p.targets[p.base] = size
	}
	// Level 0 may not pass a level that has data, which would then hide it.
	for level := p.base - 1; level > 0; level-- {
		if len(v.Deeper[level]) > 0 {
			p.base = level
		}
	}
	return p
}

// Pick returns the most pressing job, or nil. Doing its jobs one after another
// comes to an end.
func Pick(v *manifest.Version, policy Policy) *Job {
	p := newPicker(v, policy)
	for _, pick := range []func() *Job{p.moveLevel0, p.overfull, p.smallTables, p.scatteredValues, p.tidy, p.collect} {
		if job := pick(); job != nil {
			return job
		}
	}
	return nil
}

func (p *picker) small(t *manifest.Table) bool {
	// Tables are also cut by their number of keys, at no fewer than this, and by
	// the values that they point to.
	const manyKeys = 16 << 10
	return t.Size < p.TableBytes/4 && t.Keys < max(manyKeys, p.MemtableBytes/128) &&
		t.Spans < manyKeys && t.Weight()-t.Size <= p.ValueFileBytes
}

// moveLevel0 sends the tables that overlap nothing as deep as they can go.
func (p *picker) moveLevel0() *Job {
	job := &Job{Move: true}
	for i, t := range p.v.Level0 {
		to := 0
		for to < bottom && len(p.v.Deeper[to+1].Overlapping(t.Smallest, t.Largest)) == 0 {
			to++
		}
		if to < p.base || job.To != 0 && to != job.To || !p.movable(t, to) ||
			slices.ContainsFunc(p.v.Level0[:i], func(older *manifest.Table) bool { return overlap(older, t) }) {
			continue
		}
		job.Upper, job.To = append(job.Upper, t), to
	}
	if job.To == 0 {
		return nil
	}
	return job
}

func overlap(a, b *manifest.Table) bool {
	return bytes.Compare(a.Smallest, b.Largest) <= 0 && bytes.Compare(b.Smallest, a.Largest) <= 0
}

// movable is false for tombstones that a rewrite would drop.
func (p *picker) movable(t *manifest.Table, to int) bool {
	return t.Deletes+t.Spans == 0 || p.below(to, t.Smallest, t.Largest).bytes > 0
}

// overfull relieves the level that is furthest over its target.
func (p *picker) overfull() *Job {
	worst, worstScore := 0, float64(len(manifest.Stack(p.v.Level0)))/level0Runs
	worstScore = max(worstScore, float64(len(p.v.Level0))/(maxRuns*level0Runs))
	for level := 1; level < bottom; level++ {
		if score := float64(p.v.Deeper[level].Bytes()) / max(p.targets[level], 1); score > worstScore {
			worst, worstScore = level, score
		}
	}
	switch {
	case worstScore < 1:
		return nil
	case worst == 0:
		return p.down(0, p.oldestRuns())
	}
	// The table that costs least to push down, for what it frees.
	var best *manifest.Table
	bestCost := math.Inf(1)
	for _, t := range p.v.Deeper[worst] {
		if cost := float64(p.v.Deeper[worst+1].Overlapping(t.Smallest, t.Largest).Bytes()) / float64(t.Size+1); cost < bestCost {
			best, bestCost = t, cost
		}
	}
	return p.down(worst, []*manifest.Table{best})
}

// oldestRuns returns as much of level 0 as one job may take.
func (p *picker) oldestRuns() []*manifest.Table {
	tables := p.v.Level0
	for len(manifest.Stack(tables)) > maxRuns {
		tables = tables[:len(tables)*3/4]
	}
	return tables
}

// down returns the job that takes tables from a level to the next.
func (p *picker) down(level int, tables []*manifest.Table) *Job {
	job := &Job{Upper: tables, To: level + 1}
	if level == 0 {
		job.To = p.base
	}
	job.Lower = p.v.Deeper[job.To].Overlapping(bounds(tables))
	job.Move = len(tables) == 1 && len(job.Lower) == 0 && p.movable(tables[0], job.To)
	return job
}

func bounds(tables []*manifest.Table) (smallest, largest []byte) {
	smallest, largest = tables[0].Smallest, tables[0].Largest
	for _, t := range tables[1:] {
		if bytes.Compare(t.Smallest, smallest) < 0 {
			smallest = t.Smallest
		}
		if bytes.Compare(t.Largest, largest) > 0 {
			largest = t.Largest
		}
	}
	return smallest, largest
}

// smallTables joins small neighbours, which keeps the manifest small.
func (p *picker) smallTables() *Job {
	const enough = 4
	for level, run := range p.v.Deeper {
		for start, end := 0, 0; start < len(run); start = end + 1 {
			for end = start; end < len(run) && end-start < maxRuns && p.small(run[end]); {
				end++
			}
			if end-start >= enough {
				return &Job{Lower: run[start:end], To: level}
			}
		}
	}
	return nil
}

type amount struct{ bytes, entries float64 }

func (a *amount) add(tables []*manifest.Table) {
	for _, t := range tables {
		a.bytes += float64(t.Size)
		a.entries += float64(t.Entries)
	}
}

// below returns what the levels under level have in a range of keys.
func (p *picker) below(level int, smallest, largest []byte) (a amount) {
	for _, run := range p.v.Deeper[level+1:] {
		a.add(run.Overlapping(smallest, largest))
	}
	return a
}

// tidy speeds up reads when there is time to, and frees all it can when cramped.
func (p *picker) tidy() *Job {
	if p.Mood == Busy {
		return nil
	}
	if len(p.v.Level0) > 0 && (p.Mood == Cramped || len(manifest.Stack(p.v.Level0)) >= level0Runs/2 || p.rivals(0, p.v.Level0)) {
		return p.down(0, p.oldestRuns())
	}
	for level, run := range p.v.Deeper {
		for i, t := range run {
			switch crowding := p.Mood == Cramped && p.garbage(t) > 0; {
			case level < bottom && (crowding || p.rivals(level, run[i:i+1])):
				return p.down(level, run[i:i+1])
			case crowding:
				return &Job{Lower: run[i : i+1], To: level}
			}
		}
	}
	return nil
}

// rivals reports whether tables are a fair share of all that has their keys.
func (p *picker) rivals(level int, tables []*manifest.Table) bool {
	var upper amount
	upper.add(tables)
	smallest, largest := bounds(tables)
	lower := p.below(level, smallest, largest)
	return upper.bytes*tidyFraction >= lower.bytes || upper.entries*tidyFraction >= lower.entries
}

// A Request is to take the keys in [Start, End) to the bottom.
type Request struct {
	Start, End []byte // a nil End is unbounded
	// Seq and FirstNew are the last sequence number and the next file number at
	// the time of the request. They let it end even while writes go on.
	Seq, FirstNew uint64
}

// PickRange returns the next job for r, or nil.
func PickRange(v *manifest.Version, policy Policy, r Request) *Job {
	p := newPicker(v, policy)
	for level, t := range v.Tables {
		switch {
		case t.MinSeq > r.Seq || !t.Overlaps(r.Start, r.End):
		case level == 0:
			return p.down(0, p.oldestRuns())
		case level < bottom:
			return p.down(level, []*manifest.Table{t})
		case t.Number < r.FirstNew && (t.DeadBytes > 0 || p.Now != 0 && hasExpired(t, p.Now)):
			return &Job{Lower: manifest.Run{t}, To: level}
		}
	}
	wasteful := slices.DeleteFunc(v.ValueFiles(), func(f manifest.ValueFile) bool {
		return f.Number >= r.FirstNew || deadBytes(f) <= f.Size/32
	})
	if len(wasteful) == 0 {
		return nil
	}
	return p.evacuateDeadest(wasteful)
}
