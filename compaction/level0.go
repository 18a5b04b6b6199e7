package compaction

import (
	"slices"

	"github.com/varve/varve/manifest"
)

// trivialBytes can be rewritten in about the time that a job spends on its syncs,
// so no rule tries to save less.
const trivialBytes = 256 << 10

// A level0Run is a sorted run of level 0. Its tables are Level0[start:end].
type level0Run struct {
	manifest.Run
	start, end int
	bytes      int64
}

// splitLevel0 returns the runs of level 0, oldest first.
func splitLevel0(tables []*manifest.Table) (runs []level0Run) {
	start := 0
	for _, run := range slices.Backward(manifest.Stack(tables)) {
		runs = append(runs, level0Run{Run: run, start: start, end: start + len(run), bytes: run.Bytes()})
		start += len(run)
	}
	return runs
}

// maxUpperBytes bounds the size of a job's Upper. Those tables stay until the job ends,
// so it is also the spare disk space that the job needs for them.
func (p Policy) maxUpperBytes() int64 { return p.JobBytes * 3 / 8 }

// level0Score is one or more when level 0 is due to be compacted, because it has too
// many runs, too many tables or too many bytes.
func (p *picker) level0Score() float64 {
	score := max(float64(len(p.level0))/level0Runs, float64(len(p.v.Level0))/(maxRuns*level0Runs))
	if p.bounded() {
		// A bulk load or a large batch is a single run of any size.
		score = max(score, float64(p.sizes[0])/float64(max(p.MemtableBytes, 1)*level0Runs))
	}
	return score
}

// moveLevel0 returns a trivial move, as deep as possible, for the tables of level 0 that
// overlap nothing on their way. Writes in key order then need no merge at all.
func (p *picker) moveLevel0() *Job {
	job := &Job{Move: true}
	for i, run := range p.level0 {
		for _, t := range p.v.Level0[run.start:run.end] {
			to := p.deepestFit(t)
			overlapsOlder := func(older level0Run) bool { return len(older.Overlapping(t.Smallest, t.Largest)) > 0 }
			switch {
			case to < p.base:
				// It would start a level that should be empty.
			case job.To != 0 && to != job.To:
				// A job has one destination. A later job takes this table.
			case !p.movable(t, to):
				// It has tombstones that a merge should drop.
			case slices.ContainsFunc(p.level0[:i], overlapsOlder):
				// It would end up under an older table, which would then hide its keys.
			case p.claimed(t) || p.claimant(1, to, t.Smallest, t.Largest) != nil:
				// A running job has the table, or has keys on its way.
			default:
				job.Upper = append(job.Upper, t)
				job.To = to
			}
		}
	}
	if job.To == 0 {
		return nil
	}
	return job
}

// deepestFit returns the deepest level that t can reach without overlapping a table of
// that level or of one on the way.
func (p *picker) deepestFit(t *manifest.Table) (level int) {
	for level < bottom && len(p.v.Deeper[level+1].Overlapping(t.Smallest, t.Largest)) == 0 {
		level++
	}
	return level
}

// relieveLevel0 returns a job for a level 0 that has too many runs or bytes. It
// merges runs with each other where sending them down would cost too much or take
// too long.
func (p *picker) relieveLevel0() *Job {
	job := p.drainLevel0()
	if !p.bounded() {
		return job
	}
	const maxAmplification = 16
	oldest := p.oldestTables()
	lowerBytes := p.v.Deeper[p.base].Overlapping(bounds(oldest)).Bytes()
	// Going down is costly if it rewrites far more of the base level than it brings.
	costly := len(p.level0) >= level0Runs/2 && lowerBytes > max(maxAmplification*entryBytes(p.v.Level0), trivialBytes)
	// It is blocked if runs pile up while the job would not even remove the oldest.
	blocked := len(p.level0) >= 2*level0Runs && (job.To != p.base || len(oldest) < p.level0[0].end)
	if costly || blocked || p.waitsLong(job) {
		if within := p.mergeWithinLevel0(); within != nil {
			return within
		}
	}
	return job
}

// waitsLong reports whether a job for level 0 must wait for one that is longer than a merge
// of the runs that have piled up meanwhile. For a shorter one it is better to wait, since
// such a merge takes nothing down.
func (p *picker) waitsLong(job *Job) bool {
	const manyRuns = level0Runs * 3 / 2
	blocker := p.blocker(job)
	if blocker == nil {
		return false
	}
	free := p.v.Level0[p.firstFreeInLevel0():]
	return len(manifest.Stack(free)) >= manyRuns && blocker.readBytes() > manifest.Run(free).Bytes()
}

// entryBytes returns about the size of tables without the copies of their bounds in
// their properties and indexes, which are most of a table that has a few long keys.
func entryBytes(tables []*manifest.Table) (n int64) {
	for _, t := range tables {
		n += max(t.Size-2*int64(len(t.Smallest)+len(t.Largest)), t.Size/8)
	}
	return n
}

// drainLevel0 returns the job that takes the oldest part of level 0 down, or else
// one that makes room for it.
func (p *picker) drainLevel0() *Job {
	oldest := p.level0[0]
	if job := p.clearPathFor(oldest.Run, oldest.bytes, p.base); job != nil {
		return job
	}
	job := &Job{Upper: p.oldestTables(), To: p.base}
	job.Lower = p.v.Deeper[p.base].Overlapping(bounds(job.Upper))
	job.Move = len(job.Upper) == 1 && len(job.Lower) == 0 && p.movable(job.Upper[0], job.To)
	if p.bounded() && p.base < bottom && float64(job.Lower.Bytes()) > max(float64(p.JobBytes), p.maxBaseBytes()) {
		// The base level is far over its target, and has to shrink first.
		return p.relieve(p.base)
	}
	return job
}

// maxMergedRuns returns how many runs of level 0 one job may take. A merge holds a
// block of keys for each, so it takes fewer when the keys are very long.
func (p *picker) maxMergedRuns() int {
	const memoryBytes, keysPerBlock = 8 << 20, 16
	keyBytes := 1
	for _, run := range p.level0 {
		keyBytes = max(keyBytes, len(run.Run[0].Smallest))
	}
	return min(max(memoryBytes/(keysPerBlock*keyBytes), level0Runs), maxRuns)
}

// oldestTables returns as much of level 0 as one job may take: whole runs if the
// oldest fits, and otherwise a part of that run.
func (p *picker) oldestTables() []*manifest.Table {
	runs := p.level0[:min(len(p.level0), p.maxMergedRuns())]
	if !p.bounded() {
		return p.v.Level0[:runs[len(runs)-1].end]
	}
	room := p.maxUpperBytes()
	end := countWithin(p.v.Level0[:runs[0].end], room)
	for _, run := range runs {
		room -= run.bytes
		if room < 0 {
			break
		}
		end = run.end
	}
	return p.v.Level0[:end]
}

// mergeWithinLevel0 returns a job that makes one run of the newest few, or nil.
func (p *picker) mergeWithinLevel0() *Job {
	const minRuns = 3
	mostRuns := p.maxMergedRuns()
	firstFree := p.firstFreeInLevel0()
	var runs []level0Run
	var size int64
	for i, run := range slices.Backward(p.level0) {
		if len(runs) == mostRuns || size+run.bytes > p.maxUpperBytes() || run.start < firstFree {
			break
		}
		runs = p.level0[i:]
		size += run.bytes
	}
	if len(runs) < minRuns {
		return nil
	}
	// A run that is larger than all the newer ones together stays out, so that an entry
	// is rewritten only as often as its run doubles.
	for len(runs) > minRuns && 2*runs[0].bytes > size {
		size -= runs[0].bytes
		runs = runs[1:]
	}
	return p.jobWithinLevel0(p.v.Level0[runs[0].start:])
}

// joinTinyFlushes joins the newest tables of level 0 when they are many and tiny. Tables
// of a few keys seldom overlap, so the limit on the number of runs does not catch them.
func (p *picker) joinTinyFlushes() *Job {
	const manyTables = 12
	if !p.bounded() {
		return nil
	}
	minTables := manyTables
	if len(p.v.Level0) >= 2*manyTables {
		// Tables are piling up, as they do when fewer than manyTables fill a new one.
		minTables = joinTables
	}
	tables := p.newestTinyTables()
	size := manifest.Run(tables).Bytes()
	// A table that is larger than the rest together stays out, as in mergeWithinLevel0.
	for len(tables) >= minTables && 2*tables[0].Size > size {
		size -= tables[0].Size
		tables = tables[1:]
	}
	if len(tables) < minTables {
		return nil
	}
	job := p.jobWithinLevel0(tables)
	job.Join = true
	return job
}

// newestTinyTables returns as many of the newest tables of level 0 as make one table, and
// are tiny on average. If each had to be tiny, an occasional larger flush would keep all
// those before it from being joined. Their large values do not count, since a join
// leaves those where they are. Nor do the copies of their bounds, which a join removes.
func (p *picker) newestTinyTables() (tiny []*manifest.Table) {
	tinyBytes := p.MemtableBytes / 16
	var fullness float64
	var size int64
	for n := 1; n <= min(len(p.v.Level0), maxRuns); n++ {
		newest := p.v.Level0[len(p.v.Level0)-n:]
		fullness += p.fullness(newest[0])
		size += entryBytes(newest[:1])
		if fullness > 1 || p.claimed(newest[0]) {
			break
		}
		if size < int64(n)*tinyBytes {
			tiny = newest
		}
	}
	return tiny
}

// jobWithinLevel0 returns a job that merges the newest tables of level 0 in place. Small
// flushes make tiny value files too, and the job gathers those if they are many.
func (p *picker) jobWithinLevel0(tables []*manifest.Table) *Job {
	job := &Job{Upper: tables}
	var tiny []manifest.ValueFile
	for _, t := range tables {
		tiny = append(tiny, slices.DeleteFunc(slices.Clone(t.Values), p.notTiny)...)
	}
	if len(tiny) >= manyTinyFiles {
		job.Evacuate = p.smallestFiles(tiny)
	}
	return job
}
