package compaction

import "github.com/varve/varve/manifest"

// Neighbouring tables are joined when there are at least joinTables of them, and each is
// less than 1/joinTables of a full table.
const joinTables = 4

// fullness returns the share of a full table that t takes, by whichever limit on
// new tables it is nearest to.
func (p *picker) fullness(t *manifest.Table) float64 {
	maxBytes := p.TableBytes
	const longBounds, indexBytes, indexBytesPerBoundByte = 512, 2 << 20, 64
	if boundBytes := int64(len(t.Smallest) + len(t.Largest)); boundBytes >= longBounds {
		// A table of long keys has a large index, which its writer holds in memory.
		maxBytes = min(maxBytes, max(indexBytes, indexBytesPerBoundByte*boundBytes))
	}
	maxKeys := int64(p.TableKeys)
	if maxKeys == 0 {
		maxKeys = joinTables * max(16<<10, p.MemtableBytes/128)
	}
	const keysPerSpan = 4 // A range delete takes as much of the writer's memory as so many keys.
	return max(
		float64(t.Size)/float64(max(maxBytes, 1)),
		float64(t.Keys+keysPerSpan*t.Spans)/float64(maxKeys),
		float64(t.Weight()-t.Size)/float64(joinTables*(p.ValueFileBytes+1)),
	)
}

func (p *picker) small(t *manifest.Table) bool { return p.fullness(t) < 1.0/joinTables }

// joinSmallTables returns a job that joins small neighbours, which keeps the manifest small.
func (p *picker) joinSmallTables() *Job {
	for level, run := range p.v.Deeper {
		for start := range run {
			if group := p.joinable(run[start:]); len(group) >= joinTables {
				return &Job{Lower: group, To: level, Join: p.bounded()}
			}
		}
	}
	return nil
}

// joinable returns the small tables at the start of run that make one table.
func (p *picker) joinable(run manifest.Run) manifest.Run {
	var n int
	var total float64
	for n < min(len(run), maxRuns) && p.small(run[n]) && total+p.fullness(run[n]) <= 1 {
		total += p.fullness(run[n])
		n++
	}
	// A table at either end that dwarfs the rest stays out. Otherwise it would be
	// rewritten for every few tiny tables that are added beside it.
	group := run[:n]
	dwarfsTheRest := func(t *manifest.Table) bool {
		return t.Size > trivialBytes && t.Size > joinTables*(group.Bytes()-t.Size)
	}
	if n >= joinTables && dwarfsTheRest(group[0]) {
		return nil
	}
	if n >= joinTables && dwarfsTheRest(group[n-1]) {
		return group[:n-1]
	}
	return group
}

// tidy returns a job that a busy store would not run. An idle store merges tables down
// to leave reads fewer runs to search. A cramped store also rewrites every table that
// has any garbage. It waits for the running jobs, which may bring down more to merge.
func (p *picker) tidy() *Job {
	if p.Mood == Busy || len(p.Running) > 0 {
		return nil
	}
	if len(p.v.Level0) > 0 {
		var upper amount
		upper.add(p.v.Level0...)
		upper.bytes = float64(entryBytes(p.v.Level0))
		smallest, largest := bounds(p.v.Level0)
		lower := p.below(0, smallest, largest)
		if p.Mood == Cramped || worthMerging(upper, lower) || boundsWasteSpace(p.v.Level0, lower) {
			return p.drainLevel0()
		}
		if len(p.level0) >= level0Runs/2 {
			return p.relieveLevel0()
		}
	}
	for level, run := range p.v.Deeper {
		walk := p.walkBelow(level)
		for i, t := range run {
			var upper amount
			upper.add(t)
			wasteful := p.Mood == Cramped && p.garbage(t) > 0
			switch {
			case level < bottom && (wasteful || worthMerging(upper, walk.below(t))):
				return p.pushDown(level, t)
			case wasteful:
				return &Job{Lower: run[i : i+1], To: level}
			}
		}
	}
	return nil
}

// boundsWasteSpace reports whether the copies of the bounds of tables take enough of the disk
// to justify rewriting lower, which lies under them. Many small tables of long keys are mostly
// such copies: two in each table, and one in the manifest.
func boundsWasteSpace(tables []*manifest.Table, lower amount) bool {
	const copies, harmlessBytes = 3, 2 << 20
	var bytes int64
	for _, t := range tables {
		bytes += copies * int64(len(t.Smallest)+len(t.Largest))
	}
	return bytes > harmlessBytes && float64(bytes)*tidyFraction >= lower.bytes
}

// worthMerging reports whether upper is large enough, in bytes or in entries, to justify
// rewriting lower, which is what lies under it.
func worthMerging(upper, lower amount) bool {
	return upper.bytes*tidyFraction >= lower.bytes || upper.entries*tidyFraction >= lower.entries
}
