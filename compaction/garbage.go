package compaction

import (
	"cmp"
	"slices"

	"github.com/varve/varve/internal/values"
	"github.com/varve/varve/manifest"
)

// tolerance is the share of the disk space in use that may be garbage.
var tolerance = [...]float64{Busy: 0.25, Idle: 0.125, Cramped: 1.0 / 256}

// A Census says how much of a store's disk space could be freed.
type Census struct {
	Bytes        int64 // of tables and value files
	TableGarbage int64 // to be had by merging tables, their values included
	ValueGarbage int64 // in value files, where nothing points
}

// Count takes a census.
func Count(v *manifest.Version, policy Policy) (c Census) {
	for _, t := range v.Tables {
		c.Bytes, c.TableGarbage = c.Bytes+t.Size, c.TableGarbage+policy.garbage(t)
	}
	for _, f := range v.ValueFiles() {
		c.Bytes, c.ValueGarbage = c.Bytes+f.Size, c.ValueGarbage+deadBytes(f)
	}
	return c
}

func deadBytes(f manifest.ValueFile) int64 { return max(f.Size-values.OverheadBytes-f.LiveBytes, 0) }

// garbage returns what merging t down would free, snapshots allowing.
func (p Policy) garbage(t *manifest.Table) (n int64) {
	if p.Now != 0 {
		n = expiredBytes(t, p.Now)
	}
	switch {
	case t.MaxSeq <= p.OldestSeq:
		return n + t.DeadBytes + t.HiddenBytes
	case t.Spans == 0:
		return n + t.HiddenBytes
	}
	return n
}

// collect frees space while there is too much garbage, where that costs least.
func (p *picker) collect() *Job {
	c := Count(p.v, p.Policy)
	garbage := c.TableGarbage + c.ValueGarbage
	switch {
	case float64(garbage) <= tolerance[p.Mood]*float64(c.Bytes) || p.Mood == Busy && garbage < p.MemtableBytes/8:
		return nil
	case c.TableGarbage*4 < c.ValueGarbage: // otherwise it would move values that are hidden
		return p.evacuateDeadest(p.v.ValueFiles())
	}
	var best []*manifest.Table
	var bestLevel int
	var bestYield float64
	consider := func(level int, tables []*manifest.Table) {
		var gain int64
		for _, t := range tables {
			gain += p.garbage(t)
		}
		smallest, largest := bounds(tables)
		cost := float64(manifest.Run(tables).Bytes()) + p.below(level, smallest, largest).bytes
		if yield := float64(gain) / cost; yield > bestYield {
			best, bestLevel, bestYield = tables, level, yield
		}
	}
	if len(p.v.Level0) > 0 {
		consider(0, p.v.Level0)
	}
	for level, run := range p.v.Deeper {
		for i := range run {
			consider(level, run[i:i+1])
		}
	}
	switch bestLevel {
	case 0:
		return p.down(0, p.oldestRuns())
	case bottom:
		return &Job{Lower: best, To: bottom}
	}
	return p.down(bestLevel, best)
}

// evacuateDeadest empties some of the files. Each pass over the tables serves
// several, but frees none until its end, so their size is bounded.
func (p *picker) evacuateDeadest(files []manifest.ValueFile) *Job {
	share := func(f manifest.ValueFile) float64 { return float64(deadBytes(f)) / float64(f.Size) }
	slices.SortStableFunc(files, func(a, b manifest.ValueFile) int { return cmp.Compare(share(b), share(a)) })
	room := p.v.Weight() / 8
	if p.Mood == Cramped {
		room = 0
	}
	victims := map[uint64]bool{files[0].Number: true}
	for _, f := range files[1:] {
		if room -= f.Size; room < files[0].Size || share(f) < tolerance[p.Mood] {
			break
		}
		victims[f.Number] = true
	}
	pointsIntoFirst := func(t *manifest.Table) bool {
		return slices.ContainsFunc(t.Values, func(f manifest.ValueFile) bool { return f.Number == files[0].Number })
	}
	for level, run := range p.v.Deeper {
		if start := slices.IndexFunc(run, pointsIntoFirst); start >= 0 {
			end := start + 1
			for end < min(len(run), start+tablesPerSlice) && pointsIntoFirst(run[end]) {
				end++
			}
			return &Job{Lower: run[start:end], To: level, Evacuate: victims}
		}
	}
	job := p.down(0, p.oldestRuns())
	job.Move, job.Evacuate = false, victims
	return job
}

// scatteredValues gathers the values of a table that points a little into each
// of many files, which keeps the manifest small and the files few.
func (p *picker) scatteredValues() *Job {
	const manyTiny, manySmall = 16, 128
	for level, run := range p.v.Deeper {
		for i, t := range run {
			if len(t.Values) < manyTiny {
				continue
			}
			small := slices.DeleteFunc(slices.Clone(t.Values), func(f manifest.ValueFile) bool { return f.LiveBytes >= p.ValueFileBytes/8 })
			if len(small) >= manySmall { // all but the largest, so that a value is seldom moved twice
				slices.SortStableFunc(small, func(a, b manifest.ValueFile) int { return cmp.Compare(a.LiveBytes, b.LiveBytes) })
				small = small[:len(small)*7/8]
			} else if small = slices.DeleteFunc(small, p.sizeable); len(small) < manyTiny {
				continue
			}
			job := &Job{Lower: run[i : i+1], To: level, Evacuate: map[uint64]bool{}}
			for _, f := range small {
				job.Evacuate[f.Number] = true
			}
			return job
		}
	}
	return nil
}

func (p *picker) sizeable(f manifest.ValueFile) bool {
	return f.Size >= min(p.ValueFileBytes, p.MemtableBytes)/16
}

// expiredBytes returns how much of t has expired by now, at least.
func expiredBytes(t *manifest.Table, now int64) (n int64) {
	for _, e := range t.Expiring {
		if e.At <= now {
			n += e.Bytes
		}
	}
	return n
}

func hasExpired(t *manifest.Table, now int64) bool {
	return len(t.Expiring) > 0 && t.Expiring[0].At <= now
}
