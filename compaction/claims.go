package compaction

import (
	"bytes"
	"slices"

	"github.com/varve/varve/manifest"
)

// This file decides which jobs may run at the same time.
//
// Each job claims its input tables. It also claims the keys between the bounds of its
// inputs, in every level below level 0 that it reads, passes through or writes. No job is
// picked whose claim meets that of a running one. These invariants follow:
//
//  1. A job's inputs stay in the version until the job itself removes them.
//  2. A job's output fits its level, since the output lies within the bounds of the inputs,
//     and no other job puts a table there. Nor does another job take what the first slices
//     have written, while Upper still repeats it.
//  3. No write overtakes an older write of its key. Below level 0, it would have to pass
//     through the claim of the job that is moving the older one. Level 0 goes down oldest
//     first, so it waits if its oldest tables are claimed. A table moves out of turn only
//     if it overlaps no older one, and a merge within level 0 takes neighbours.
//  4. What a job knows of the levels under it stays true enough. Other jobs only take those
//     keys further down, or drop them. So a tombstone that hid nothing when its job was
//     picked never comes to hide something.
//  5. What a job knows of the levels above it stays true enough. Other jobs never lower a
//     sequence number, and new tables have higher ones, so Job.Settled holds.
//
// Value files need no claim. A job holds those that it reads through its input tables, and
// a file is deleted only with the last table that points into it.

// A claim is what one job keeps other jobs away from, below level 0.
type claim struct {
	job               *Job
	top, bottom       int // levels; there are none if top is greater
	smallest, largest []byte
}

// claims are those of the running jobs, and of the more pressing jobs that wait for them.
type claims struct {
	ranges []claim
	tables map[*manifest.Table]*Job
}

// claim keeps all the jobs that p picks from now on away from job.
func (p *picker) claim(job *Job) {
	if p.claims.tables == nil {
		p.claims.tables = map[*manifest.Table]*Job{}
	}
	inputs := job.inputs()
	for _, t := range inputs {
		p.claims.tables[t] = job
	}
	smallest, largest := bounds(inputs)
	p.claims.ranges = append(p.claims.ranges, claim{job, p.topLevel(job), job.To, smallest, largest})
}

// topLevel returns the highest level below level 0 that job reads or passes through.
func (p *picker) topLevel(job *Job) int {
	switch {
	case len(job.Upper) == 0:
		return job.To
	case slices.Contains(p.v.Level0, job.Upper[0]):
		return 1
	}
	return max(job.To-1, 1)
}

// claimed reports whether t is the input of another job.
func (p *picker) claimed(t *manifest.Table) bool { return p.claims.tables[t] != nil }

// claimant returns a job that has claimed some of a range of keys in the levels from top
// to bottom, or nil.
func (p *picker) claimant(top, bottom int, smallest, largest []byte) *Job {
	for _, c := range p.claims.ranges {
		sharesLevel := max(top, c.top) <= min(bottom, c.bottom)
		if sharesLevel && bytes.Compare(smallest, c.largest) <= 0 && bytes.Compare(c.smallest, largest) <= 0 {
			return c.job
		}
	}
	return nil
}

// blocker returns a job that job must wait for, or nil.
func (p *picker) blocker(job *Job) *Job {
	if len(p.claims.ranges) == 0 {
		return nil
	}
	inputs := job.inputs()
	if i := slices.IndexFunc(inputs, p.claimed); i >= 0 {
		return p.claims.tables[inputs[i]]
	}
	top := p.topLevel(job)
	if !job.Move {
		smallest, largest := bounds(inputs)
		return p.claimant(top, job.To, smallest, largest)
	}
	// A move writes nothing between its tables.
	for _, t := range inputs {
		if other := p.claimant(top, job.To, t.Smallest, t.Largest); other != nil {
			return other
		}
	}
	return nil
}

// admit returns job, which may be nil, if it can start now. Otherwise it returns nil, and
// claims what the job needs. Without that, a stream of less pressing jobs could keep it
// waiting for ever.
func (p *picker) admit(job *Job) *Job {
	if job == nil || p.blocker(job) == nil {
		return job
	}
	p.claim(job)
	return nil
}

// firstFreeInLevel0 returns the index in level 0 from which no table is claimed.
func (p *picker) firstFreeInLevel0() int {
	first := len(p.v.Level0)
	for first > 0 && !p.claimed(p.v.Level0[first-1]) {
		first--
	}
	return first
}

// leavingBytes returns how much the running jobs are taking down from a level.
func (p *picker) leavingBytes(level int) (n int64) {
	for _, job := range p.Running {
		if job.To != level+1 {
			continue
		}
		for _, t := range job.Upper {
			// The tables may be of level 0, or the job may have just removed them.
			if slices.Contains(p.v.Deeper[level].Overlapping(t.Smallest, t.Largest), t) {
				n += t.Size
			}
		}
	}
	return n
}
