package compaction

import (
	"slices"

	"github.com/varve/varve/manifest"
)

// level0Runs is the number of runs at which level 0 is compacted. Each compaction of
// level 0 rewrites the base level, so a busy store lets several runs pile up first.
const level0Runs = 8

const (
	bottom = manifest.Levels - 1
	// fanout is the largest ratio between the targets of neighbouring levels, until all
	// levels are in use. Beyond it, another level saves more rewriting than it adds.
	fanout = 4
	// An idle store merges tables down if they are at least 1/tidyFraction of what
	// lies below them.
	tidyFraction = 8
	// maxRuns is the most runs that one merge reads, which bounds its memory.
	maxRuns = 32
)

// A Mood says how eager compaction is: how much work is worth doing for a given gain.
type Mood uint8

// The moods are listed from the least eager. Each does all that the one before it does.
const (
	Busy    Mood = iota // only what keeps the levels in shape, and garbage in bounds
	Idle                // also what returns a fair share of the space
	Cramped             // also whatever may return any space
)

// A Policy is what Pick knows besides the version.
type Policy struct {
	_ [0]func() // not comparable, so it may gain any field

	MemtableBytes int64
	// TableBytes and ValueFileBytes are the sizes at which new files are cut.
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
	// Now, unless zero, is a time that no reader is before, as for Merge.Now. What has
	// expired by then counts as garbage.
	Now int64
	// Running lists the jobs that are under way. Pick and PickSmall return only a job that
	// may run beside them. A job must stay in the list until it has ended, and the version
	// must have the edits of every job that has left the list.
	Running []*Job
}

// Level0Runs returns the number of runs at which level 0 is compacted.
func (Policy) Level0Runs() int { return level0Runs }

// Pick returns the most pressing job, or nil if there is nothing worth doing until one of
// the running jobs ends.
//
// A caller that runs jobs until there is none is sure to finish, because each job takes
// entries to a deeper level, leaves fewer tables, runs or value files than it found, or
// drops garbage that its output no longer counts. A new rule must keep that true.
func Pick(v *manifest.Version, policy Policy) *Job {
	p := newPicker(v, policy)
	for _, pick := range p.rules() {
		if job := p.admit(pick()); job != nil {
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
		if job := p.admit(pick()); job != nil && job.readBytes() <= maxBytes {
			return job
		}
	}
	return nil
}

// rules returns the reasons for a job, the most pressing first. Each returns nil if it
// finds nothing to do.
func (p *picker) rules() []func() *Job {
	return []func() *Job{
		p.moveLevel0,      // A trivial move is free, and may spare a merge.
		p.relieveFullest,  // Writers wait when the levels are out of shape.
		p.joinTinyFlushes, // The next three keep the files few and the manifest small.
		p.joinSmallTables,
		p.gatherScatteredValues,
		p.tidy, // It does nothing in a busy store.
		p.collectGarbage,
	}
}

// A Request asks for a manual compaction, which takes the keys in [Start, End) to the
// last level.
type Request struct {
	Start, End []byte // a nil End is unbounded
	// Seq and FirstNew are the last sequence number and the next file number at
	// the time of the request. They let it end even while writes go on.
	Seq, FirstNew uint64
}

// PickRange returns the next job for r, or nil when r is done. After the tables in the
// range, it evacuates the store's value files that have dead space. No other job may be
// running, though Pick may add others beside this one.
func PickRange(v *manifest.Version, policy Policy, r Request) *Job {
	p := newPicker(v, policy)
	for level, t := range v.Tables {
		switch {
		case t.MinSeq > r.Seq || !t.Overlaps(r.Start, r.End):
			// The table was written after the request, or lies outside it.
		case level == 0:
			return p.drainLevel0()
		case level < bottom:
			return p.pushDown(level, t)
		case t.Number < r.FirstNew && (t.DeadBytes > 0 || p.Now != 0 && hasExpired(t, p.Now)):
			// A table of the last level is rewritten for its garbage, but only once,
			// since a snapshot may keep that garbage in the new table too.
			return &Job{Lower: manifest.Run{t}, To: level}
		}
	}
	const negligibleFraction = 32 // of a value file
	wasteful := slices.DeleteFunc(v.ValueFiles(), func(f manifest.ValueFile) bool {
		return f.Number >= r.FirstNew || deadBytes(f) <= f.Size/negligibleFraction
	})
	if len(wasteful) == 0 {
		return nil
	}
	return p.evacuateMostDead(wasteful)
}
