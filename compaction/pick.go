// Package compaction chooses which tables to merge, and merges entries,
// dropping those that no reader can see. It touches no file.
package compaction

import (
	"bytes"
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
	// TableKeys, unless zero, is the number of keys at which new tables are cut.
	TableKeys int
	// JobBytes, unless zero, bounds each job. A job then reads about this much of
	// Lower at most, less of Upper, and copies about this much from value files. It
	// should be a dozen tables or more. A caller that sets it must honour a job's
	// End and Join, and a To of zero.
	JobBytes int64
	Mood     Mood
	// OldestSeq is the sequence number of the oldest snapshot, or kv.MaxSeq.
	OldestSeq uint64
	// Unpinned, if set, is asked about tables that are newer than the oldest
	// snapshot. It returns the garbage that a table holds or hides and that no open
	// snapshot can see. For a table written under the same snapshots, it must count
	// none of the table's own entries, or the table would be rewritten for ever.
	Unpinned func(*manifest.Table) int64
	Now      int64 // as for Merge
}

// Level0Runs returns the number of runs at which level 0 is compacted.
func (Policy) Level0Runs() int { return level0Runs }

// A Job merges Upper and Lower into new tables in level To.
//
// If To is zero, Upper is a stretch of level 0, and the new tables take its place
// among the tables of that level.
type Job struct {
	Upper []*manifest.Table // from one level above To, oldest first; may be empty
	Lower manifest.Run      // from To
	To    int
	// End, unless nil, means that only the keys before it go down. Upper is then one
	// table of level To-1, and the rest of it must be rewritten into that level.
	End []byte
	// Move means that Upper can go to level To as it is.
	Move bool
	// Join means that the output must be a single table, whatever its size. The
	// number of tables is then sure to fall.
	Join bool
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

// bytes returns how much j reads, of tables and of value files.
func (j *Job) bytes() (n int64) {
	if j.Move {
		return 0
	}
	for _, t := range slices.Concat(j.Upper, j.Lower) {
		n += t.Size
		for _, f := range t.Values {
			if j.Evacuate[f.Number] {
				n += f.LiveBytes
			}
		}
	}
	return n
}

// Pick returns the most pressing job, or nil.
//
// Doing its jobs one after another comes to an end, because each does one of
// these: takes entries to a deeper level, leaves fewer tables, runs or value
// files than it found, or drops garbage that its output no longer counts.
func Pick(v *manifest.Version, policy Policy) *Job {
	for _, pick := range newPicker(v, policy).rules() {
		if job := pick(); job != nil {
			return job
		}
	}
	return nil
}

// PickSmall is Pick for a caller with little time. It passes over the jobs that
// would read more than maxBytes.
func PickSmall(v *manifest.Version, policy Policy, maxBytes int64) *Job {
	p := newPicker(v, policy)
	p.copyBytes = maxBytes / 2
	for _, pick := range p.rules() {
		if job := pick(); job != nil && job.bytes() <= maxBytes {
			return job
		}
	}
	return nil
}

// rules returns the reasons for a job, the most pressing first.
func (p *picker) rules() []func() *Job {
	return []func() *Job{p.moveLevel0, p.overfull, p.tinyFlushes, p.smallTables, p.scatteredValues, p.tidy, p.collect}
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
			return p.drainLevel0()
		case level < bottom:
			return p.pushDown(level, t)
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
