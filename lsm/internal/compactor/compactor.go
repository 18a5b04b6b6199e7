// Package compactor runs a store's compactions. Package compaction chooses each job, as a
// pure function of a version, and decides which entries a merge keeps. This package gives
// it the store's state, writes the result, and commits that.
package compactor

import (
	"context"
	"sync/atomic"

	"github.com/varve/varve/compaction"
	"github.com/varve/varve/lsm/internal/config"
	"github.com/varve/varve/lsm/internal/pipeline"
	"github.com/varve/varve/lsm/internal/scheduler"
	"github.com/varve/varve/lsm/internal/versions"
	"github.com/varve/varve/manifest"
)

// A Compactor is safe for any number of goroutines.
//
// Invariants:
//
//   - Whoever picks a job holds the token of picking, until the job is listed in running.
//     A move, or a drop of covered tables, is only an edit, and is made under the token.
//   - Running jobs do not conflict: compaction/claims.go has the rules. Nothing else removes
//     a running job's tables, so its inputs stay as it found them.
//   - The list of running jobs is read before the view, and a job leaves it after its last
//     edit. So a job that the picker is not told of has all its edits in the view.
//   - Only the background worker starts a job beside others, and only if the disk has ample
//     room. A user's Compact, a writer that is short of space, and the retry of a failed
//     job first wait for the running jobs to end.
//
// A job never takes the writer's lock, since a writer may be waiting for the job while it
// holds that.
type Compactor struct {
	pipeline.Parts
	pipeline *pipeline.Pipeline

	picking chan struct{} // holds a token while a job is picked
	running runningJobs
	// workerWaits means that a job was running when the worker last looked for one.
	workerWaits atomic.Bool
	ranJob      atomic.Bool // since the last time that there was nothing to do
	rested      atomic.Bool // there has been nothing to do at some time since Open

	expiryDue  scheduler.Alarm
	nextExpiry atomic.Int64 // when more of the tables will have expired

	wasteAccount wasteAccount

	compactions, moves, writtenBytes atomic.Int64
}

// New returns a compactor of the store that p writes to.
func New(p *pipeline.Pipeline) *Compactor {
	c := &Compactor{Parts: p.Parts, pipeline: p, picking: make(chan struct{}, 1)}
	c.expiryDue.Init()
	return c
}

// Start starts the background work.
func (c *Compactor) Start() {
	c.Scheduler.Compactor.Start(c.step)
	c.Scheduler.StartHousekeeping(&housekeeper{Compactor: c})
	c.Scheduler.Go(c.watchExpiry)
}

// Counts are what a compactor has done since it was made, as in lsm.Stats.
type Counts struct {
	Compactions, Moves, WrittenBytes int64
	// Overlaps is how many jobs started while another was running.
	Overlaps int64
}

// Counts may be called at any time.
func (c *Compactor) Counts() Counts {
	return Counts{
		Compactions:  c.compactions.Load(),
		Moves:        c.moves.Load(),
		WrittenBytes: c.writtenBytes.Load(),
		Overlaps:     c.running.overlapCount(),
	}
}

// Busy reports whether a job is running, or scans have called for one.
func (c *Compactor) Busy() bool {
	return c.wasteAccount.isCompacting() || len(c.picking) > 0 || len(c.running.list()) > 0
}

// Hold waits for the running jobs, and keeps others from starting until release is called.
// It is for tests.
func (c *Compactor) Hold() (release func()) {
	c.picking <- struct{}{}
	_ = c.running.awaitNone(context.Background()) // Only the context can make it fail.
	return func() { <-c.picking }
}

// step is the background worker's. It starts one job, and leaves it running.
func (c *Compactor) step(ctx context.Context) (more bool, err error) {
	if c.Scheduler.Compactor.Err() != nil {
		// The worker has to see how the job ends, to know whether to pause.
		return c.compactOnce(ctx, c.pickInBackground)
	}
	r, more, err := c.nextJob(ctx, c.pickInBackground, besideOthers)
	if r != nil && !c.Scheduler.Compactor.Detach(r.runToEnd) {
		r.end()
	}
	return more, err
}

// pickInBackground is the picker of the background worker.
func (c *Compactor) pickInBackground(v *manifest.Version, p compaction.Policy) *compaction.Job {
	job := compaction.Pick(v, p)
	if job == nil && len(p.Running) == 0 {
		c.rested.Store(true)
	}
	return job
}

// CompactRange flushes, and then merges the keys in [start, end) into the last level. A
// nil end is unbounded. It must run inside a call or a goroutine of the scheduler.
func (c *Compactor) CompactRange(ctx context.Context, start, end []byte) error {
	// Later writes are left out, so that a busy writer cannot keep it from ending.
	request := compaction.Request{Start: start, End: end, Seq: c.Versions.Seq()}
	if err := c.pipeline.FlushAll(ctx); err != nil {
		return err
	}
	request.FirstNew = c.Versions.Version().NextNumber
	return c.compactAll(ctx, func(v *manifest.Version, p compaction.Policy) *compaction.Job {
		return compaction.PickRange(v, p, request)
	})
}

// GarbageBytes implements diskspace.Reclaimer.
func (c *Compactor) GarbageBytes() int64 {
	h, done := c.Versions.Horizon(c.Config.Now())
	defer done()
	return compaction.Count(c.Versions.Version(), c.policy(config.FileSizes{}, h)).TableGarbage
}

// Reclaim implements diskspace.Reclaimer.
func (c *Compactor) Reclaim(ctx context.Context, stop func(*manifest.Version, compaction.Policy) bool) error {
	return c.compactAll(ctx, func(v *manifest.Version, p compaction.Policy) *compaction.Job {
		if stop(v, p) {
			return nil
		}
		p.Mood = compaction.Cramped
		return compaction.Pick(v, p)
	})
}

// Finish runs a few quick jobs once the scheduler has stopped, if the worker has had no
// time to catch up since Open. That is for programs that open a store, write a little and
// close it at once: each Close adds files, and cancels the job that would join them.
func (c *Compactor) Finish() {
	if c.rested.Load() || c.Scheduler.Compactor.Err() != nil {
		return
	}
	if len(c.picking) > 0 {
		return // Only a test's Hold can have the token now.
	}
	const maxJobs, maxBytes = 8, 16 << 20
	before := c.writtenBytes.Load()
	pick := func(v *manifest.Version, p compaction.Policy) *compaction.Job {
		written := c.writtenBytes.Load() - before
		return compaction.PickSmall(v, p, maxBytes-written)
	}
	for range maxJobs {
		ran, err := c.compactOnce(context.Background(), pick)
		if !ran || err != nil {
			return // A failed job changes nothing, and the next Open meets its cause again.
		}
	}
}

// compactAll runs jobs until there is none, and their space has come back.
func (c *Compactor) compactAll(ctx context.Context, pick picker) (err error) {
	defer c.Scheduler.Compactor.Wake() // The jobs may have left work for the worker.
	for more := true; more && err == nil; {
		more, err = c.compactOnce(ctx, pick)
		c.Versions.AwaitFreeing()
		if more && err == nil && c.workerWaits.Load() {
			// The worker gets a turn between these jobs, or writers might wait for them all.
			_ = c.Scheduler.Compactor.AwaitNextStep(ctx) // It reports its own failures.
		}
	}
	return err
}

// compactOnce waits for the running jobs to end, picks a job and runs it.
func (c *Compactor) compactOnce(ctx context.Context, pick picker) (ran bool, err error) {
	r, ran, err := c.nextJob(ctx, pick, afterOthers)
	if r != nil {
		err = r.runToEnd(ctx)
	}
	return ran, err
}

// policy returns the compaction policy of a busy store whose readers are those of h.
func (c *Compactor) policy(sizes config.FileSizes, h versions.Horizon) compaction.Policy {
	p := c.Config.Policy(sizes)
	p.OldestSeq = h.OldestSeq()
	p.Now = h.Now
	p.Unpinned = func(t *manifest.Table) int64 { return c.Output.Notes.Unpinned(t, h.Snapshots, h.TxnSeq) }
	return p
}

// Workers returns how many goroutines the running jobs may share now.
func (c *Compactor) Workers() int { return c.Scheduler.JobLimits().Workers }

// rest is called when there is no job for v, in which what expires up to now has been counted.
func (c *Compactor) rest(v *manifest.Version, now int64) {
	c.scheduleExpiry(v, now)
	// The store may have shrunk so far that its log is now worth a flush.
	if c.ranJob.Swap(false) && c.pipeline.ActiveLogBytes() > v.Weight()/idleShare {
		c.Scheduler.NoteActivity()
	}
}
