package compaction

import (
	"cmp"
	"slices"

	"github.com/varve/varve/manifest"
)

// tolerance is the share of the disk space in use that may be garbage.
var tolerance = [...]float64{Busy: 0.25, Idle: 0.125, Cramped: 1.0 / 256}

// A table that points into this many tiny value files has them gathered into one.
const manyTinyFiles = 16

// collect frees space while there is too much garbage, where that costs least.
func (p *picker) collect() *Job {
	const negligibleBytes = 2 << 20
	c := p.count(p.v)
	garbage := c.TableGarbage + c.ValueGarbage
	switch {
	case float64(garbage) <= tolerance[p.Mood]*float64(c.Bytes):
		return nil
	case p.Mood == Busy && garbage < min(p.MemtableBytes/8, negligibleBytes):
		return nil
	case c.TableGarbage*4 < c.ValueGarbage: // otherwise it would move values that are hidden
		return p.evacuateDeadest(p.v.ValueFiles())
	}
	level, t := p.bestYield()
	switch level {
	case 0:
		return p.drainLevel0()
	case bottom:
		return &Job{Lower: manifest.Run{t}, To: bottom}
	}
	return p.pushDown(level, t)
}

// bestYield returns the table that frees most for each byte that is rewritten on
// its way to the bottom. Level 0 counts as a whole, and has no table.
func (p *picker) bestYield() (bestLevel int, best *manifest.Table) {
	var bestYield float64
	if len(p.v.Level0) > 0 {
		var gain int64
		for _, t := range p.v.Level0 {
			gain += p.garbage(t)
		}
		smallest, largest := bounds(p.v.Level0)
		bestYield = float64(gain) / (float64(p.sizes[0]) + p.below(0, smallest, largest).bytes)
	}
	for level, run := range p.v.Deeper {
		walk := p.walkBelow(level)
		for _, t := range run {
			yield := float64(p.garbage(t)) / (float64(t.Size) + walk.below(t).bytes)
			if yield > bestYield {
				best, bestLevel, bestYield = t, level, yield
			}
		}
	}
	return bestLevel, best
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
	victims := files[:1]
	for _, f := range files[1:] {
		room -= f.Size
		if room < files[0].Size || share(f) < tolerance[p.Mood] {
			break
		}
		victims = files[:len(victims)+1]
	}

	job := p.rewritePointersInto(files[0].Number)
	pointed := map[uint64]int64{}
	for _, t := range slices.Concat(job.Upper, job.Lower) {
		for _, f := range t.Values {
			pointed[f.Number] += f.LiveBytes
		}
	}
	job.Evacuate = map[uint64]bool{}
	room = p.copyBytes
	for i, f := range victims {
		room -= pointed[f.Number]
		if room < 0 && i > 0 {
			break
		}
		job.Evacuate[f.Number] = true
	}
	return job
}

// rewritePointersInto returns a job that rewrites some of the tables that point into
// a value file or, if those are all in level 0, that brings them nearer to leaving it.
func (p *picker) rewritePointersInto(file uint64) *Job {
	pointsInto := func(t *manifest.Table) bool {
		return slices.ContainsFunc(t.Values, func(f manifest.ValueFile) bool { return f.Number == file })
	}
	for level, run := range p.v.Deeper {
		if start := slices.IndexFunc(run, pointsInto); start >= 0 {
			end := start + 1
			for end < min(len(run), start+tablesPerSlice) && pointsInto(run[end]) {
				end++
			}
			return &Job{Lower: run[start:end], To: level}
		}
	}
	job := p.drainLevel0()
	job.Move = job.Move && !slices.ContainsFunc(job.Upper, pointsInto)
	return job
}

// scatteredValues gathers the values of a table that points a little into each
// of many files, which keeps the manifest small and the files few.
func (p *picker) scatteredValues() *Job {
	const manySmallShares = 128
	largeShare := func(f manifest.ValueFile) bool { return f.LiveBytes >= p.ValueFileBytes/8 }
	for level, run := range p.v.Deeper {
		for i, t := range run {
			if len(t.Values) < manyTinyFiles {
				continue
			}
			var smallShares, tinyFiles int
			for _, f := range t.Values {
				if largeShare(f) {
					continue
				}
				smallShares++
				if !p.sizeable(f) {
					tinyFiles++
				}
			}
			if smallShares < manySmallShares && tinyFiles < manyTinyFiles {
				continue
			}
			files := slices.DeleteFunc(slices.Clone(t.Values), largeShare)
			if smallShares >= manySmallShares {
				// The largest are spared, so that a value is seldom moved twice.
				slices.SortStableFunc(files, byLiveBytes)
				files = files[:len(files)*7/8]
			} else {
				files = slices.DeleteFunc(files, p.sizeable)
			}
			return &Job{Lower: run[i : i+1], To: level, Evacuate: p.smallestFiles(files)}
		}
	}
	return nil
}

// smallestFiles returns the numbers of as many of the files as one job may gather.
// It always takes enough for the output to have fewer files than the input.
func (p *picker) smallestFiles(files []manifest.ValueFile) map[uint64]bool {
	const minFiles = 4
	slices.SortStableFunc(files, byLiveBytes)
	numbers, room := map[uint64]bool{}, p.copyBytes
	for i, f := range files {
		room -= f.LiveBytes
		if room < 0 && i >= minFiles {
			break
		}
		numbers[f.Number] = true
	}
	return numbers
}

func byLiveBytes(a, b manifest.ValueFile) int { return cmp.Compare(a.LiveBytes, b.LiveBytes) }

func (p *picker) sizeable(f manifest.ValueFile) bool {
	return f.Size >= min(p.ValueFileBytes, p.MemtableBytes)/16
}
