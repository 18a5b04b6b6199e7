package compaction

import (
	"cmp"
	"slices"

	"github.com/varve/varve/manifest"
)

// maxGarbageShare is, for each mood, the share of the used disk space that may be garbage.
var maxGarbageShare = [...]float64{Busy: 0.25, Idle: 0.125, Cramped: 1.0 / 256}

// A table that points into this many tiny value files has them gathered into one.
const manyTinyFiles = 16

const noLevel = -1

// collectGarbage returns a job that frees space at the least cost, if the store has more
// garbage than its mood allows.
func (p *picker) collectGarbage() *Job {
	const negligibleBytes, valueGarbageFactor = 2 << 20, 4
	c := p.count(p.v)
	garbage := p.unclaimedGarbage(c)
	switch {
	case float64(garbage) <= maxGarbageShare[p.Mood]*float64(c.Bytes):
		return nil
	case p.Mood == Busy && garbage < min(p.MemtableBytes/8, negligibleBytes):
		// A tiny store would otherwise compact after every few writes.
		return nil
	case c.TableGarbage*valueGarbageFactor < c.ValueGarbage:
		// Evacuation waits until the tables have little garbage. Before that, it would
		// copy values that newer entries already hide.
		return p.evacuateMostDead(p.v.ValueFiles())
	}
	level, t := p.bestYield()
	switch level {
	case noLevel:
		return nil // Other jobs have all the tables with garbage.
	case 0:
		return p.drainLevel0()
	case bottom:
		return &Job{Lower: manifest.Run{t}, To: bottom}
	}
	return p.pushDown(level, t)
}

// unclaimedGarbage returns the garbage of c that no other job is about to free.
func (p *picker) unclaimedGarbage(c Census) int64 {
	for _, other := range p.claims.ranges {
		if len(other.job.Evacuate) > 0 {
			c.ValueGarbage = 0 // How much that job frees is known only when it ends.
		}
	}
	for t := range p.claims.tables {
		c.TableGarbage -= p.garbage(t)
	}
	return c.TableGarbage + c.ValueGarbage
}

// bestYield returns the table that frees the most for each byte that is rewritten on its
// way to the last level. Level 0 competes as a whole, and if it wins the table is nil.
// The level is noLevel if nothing would be freed.
func (p *picker) bestYield() (bestLevel int, best *manifest.Table) {
	bestLevel = noLevel
	var bestYield float64
	if len(p.v.Level0) > 0 {
		var gain int64
		for _, t := range p.v.Level0 {
			if !p.claimed(t) {
				gain += p.garbage(t)
			}
		}
		smallest, largest := bounds(p.v.Level0)
		bestYield = float64(gain) / (float64(p.sizes[0]) + p.below(0, smallest, largest).bytes)
	}
	if bestYield > 0 {
		bestLevel = 0
	}
	for level, run := range p.v.Deeper {
		walk := p.walkBelow(level)
		for _, t := range run {
			yield := float64(p.garbage(t)) / (float64(t.Size) + walk.below(t).bytes)
			if yield > bestYield && !p.claimed(t) {
				best, bestLevel, bestYield = t, level, yield
			}
		}
	}
	return bestLevel, best
}

// evacuateMostDead returns a job that works towards emptying the value file with the
// largest dead share. It reorders files, which must not be empty.
//
// The job also copies out of the next most dead files, since one pass over the tables
// can serve several. But no file is freed until the pass ends, so their total size is
// bounded, and a store that is short of space takes one file at a time.
func (p *picker) evacuateMostDead(files []manifest.ValueFile) *Job {
	deadShare := func(f manifest.ValueFile) float64 { return float64(deadBytes(f)) / float64(f.Size) }
	slices.SortStableFunc(files, func(a, b manifest.ValueFile) int { return cmp.Compare(deadShare(b), deadShare(a)) })
	room := p.v.Weight() / 8
	if p.Mood == Cramped {
		room = 0
	}
	candidates := files[:1]
	for _, f := range files[1:] {
		room -= f.Size
		if room < files[0].Size || deadShare(f) < maxGarbageShare[p.Mood] {
			break
		}
		candidates = files[:len(candidates)+1]
	}

	// Of the candidates, the job takes as many as it can afford to copy from.
	job := p.rewritePointersInto(files[0].Number)
	copiedBytes := map[uint64]int64{}
	for _, t := range job.inputs() {
		for _, f := range t.Values {
			copiedBytes[f.Number] += f.LiveBytes
		}
	}
	job.Evacuate = map[uint64]bool{}
	room = p.copyBytes
	for i, f := range candidates {
		room -= copiedBytes[f.Number]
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
	// A move would leave the pointers as they are.
	job.Move = job.Move && !slices.ContainsFunc(job.Upper, pointsInto)
	return job
}

// gatherScatteredValues finds a table that points a little into each of many value
// files, and returns a job that copies those values together. That keeps the manifest
// small and the files few.
func (p *picker) gatherScatteredValues() *Job {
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
				if !p.notTiny(f) {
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
				files = slices.DeleteFunc(files, p.notTiny)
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
	numbers := map[uint64]bool{}
	room := p.copyBytes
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

// notTiny reports whether a value file is large enough to be worth a file of its own.
func (p *picker) notTiny(f manifest.ValueFile) bool {
	return f.Size >= min(p.ValueFileBytes, p.MemtableBytes)/16
}
