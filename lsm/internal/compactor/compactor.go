// Package compactor runs a store's compactions. Package compaction chooses each job, as a
// pure function of a version, and decides which entries a merge keeps. This package gives
// it the store's state, writes the result, and commits that.
package compactor

import (
	"context"
	"fmt"
	"sync/atomic"

	"github.com/varve/varve/compaction"
	"github.com/varve/varve/lsm/internal/config"
	"github.com/varve/varve/lsm/internal/pipeline"
	"github.com/varve/varve/lsm/internal/scheduler"
	"github.com/varve/varve/lsm/internal/tablecache"
	"github.com/varve/varve/lsm/internal/versions"
	"github.com/varve/varve/manifest"
)

// A Compactor is safe for any number of goroutines.
//
// Its invariant is that one job runs at a time, whether the background worker, a user's
// Compact or a writer that is short of space asked for it. Nothing else removes tables, so
// a job's inputs stay as it found them.
//
// A job holds the token of running. It never takes the writer's lock, since a writer may
// be waiting for the job while it holds that.
type Compactor struct {
	pipeline.Parts
	pipeline *pipeline.Pipeline

	running chan struct{} // holds a token while a job is picked and run
	ranJob  atomic.Bool   // since the last time that there was nothing to do
	rested  atomic.Bool   // the worker has run out of jobs at some time since Open

	expiryDue  scheduler.Alarm
	nextExpiry atomic.Int64 // when more of the tables will have expired

	wasteAccount wasteAccount

	compactions, moves, writtenBytes atomic.Int64
}

// New returns a compactor of the store that p writes to.
func New(p *pipeline.Pipeline) *Compactor {
	c := &Compactor{Parts: p.Parts, pipeline: p, running: make(chan struct{}, 1)}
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
type Counts struct{ Compactions, Moves, WrittenBytes int64 }

// Counts may be called at any time.
func (c *Compactor) Counts() Counts {
	return Counts{Compactions: c.compactions.Load(), Moves: c.moves.Load(), WrittenBytes: c.writtenBytes.Load()}
}

// Busy reports whether a job is running, or scans have called for one.
func (c *Compactor) Busy() bool { return c.wasteAccount.isCompacting() || len(c.running) > 0 }

// Hold keeps jobs from starting until release is called. It is for tests.
func (c *Compactor) Hold() (release func()) {
	c.running <- struct{}{}
	return func() { <-c.running }
}

// A picker chooses the next job, or returns nil.
type picker func(*manifest.Version, compaction.Policy) *compaction.Job

// step is the background worker's.
func (c *Compactor) step(ctx context.Context) (more bool, err error) {
	more, err = c.compactOnce(ctx, compaction.Pick)
	if !more && err == nil {
		c.rested.Store(true)
	}
	return more, err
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
	select {
	case c.running <- struct{}{}:
		defer func() { <-c.running }()
	default:
		return // Only a test's Hold can have the token now.
	}
	const maxJobs, maxBytes = 8, 16 << 20
	before := c.writtenBytes.Load()
	pick := func(v *manifest.Version, p compaction.Policy) *compaction.Job {
		written := c.writtenBytes.Load() - before
		return compaction.PickSmall(v, p, maxBytes-written)
	}
	for range maxJobs {
		ran, err := c.pickAndRun(context.Background(), pick)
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
	}
	return err
}

// compactOnce waits for its turn, picks a job and runs it.
func (c *Compactor) compactOnce(ctx context.Context, pick picker) (ran bool, err error) {
	select {
	case c.running <- struct{}{}:
		defer func() { <-c.running }()
	case <-ctx.Done():
		return false, ctx.Err()
	}
	return c.pickAndRun(ctx, pick)
}

// pickAndRun needs the token of c.running.
func (c *Compactor) pickAndRun(ctx context.Context, pick picker) (ran bool, err error) {
	c.Disk.VerifyOnce()
	view, h, done := c.Versions.AcquireForCompaction()
	defer done()
	version := view.Version
	covered := coveredTables(view, h)

	sizes := c.Output.Sizes(0)
	policy := c.policy(sizes, h)
	if c.Scheduler.IsIdle(c.Versions.Seq()) && !c.pipeline.HasSealed() {
		policy.Mood = compaction.Idle
	}
	job := pick(version, policy)
	// A key's removal by expiry must not be durable before the commits that came earlier
	// are. If those cannot be synced now, the job is picked again as if nothing had expired.
	if job != nil && !job.Move && job.DropsExpired(h.Now) && !c.pipeline.TrySync() {
		policy.Now = 0
		job = pick(version, policy)
	}
	switch {
	case len(covered) > 0:
		// These are dropped unread.
		err = c.Versions.Apply(versions.Edit{Edit: manifest.Edit{Remove: versions.Numbers(covered)}})
	case job == nil:
		c.rest(version, policy.Now)
		return false, nil
	case job.Move:
		err = c.move(job)
	default:
		r := rewrite{Compactor: c, job: job, version: version, out: c.Output.Sized(sizes)}
		r.merge = compaction.Merge{
			Snapshots: h.Snapshots,
			Now:       policy.Now,
			Untraced:  h.TxnSeq,
			Settled:   job.Settled(version, policy.OldestSeq),
		}
		err = r.run(ctx)
	}
	c.ranJob.Store(true)
	if err != nil && ctx.Err() == nil {
		err = fmt.Errorf("varve: compacting: %w", err)
	}
	return true, err
}

// coveredTables returns the tables that range deletes hide from every reader, and releases
// the view. Held during the job, that would keep on the disk the tables that the job replaces.
func coveredTables(view *versions.View, h versions.Horizon) []*manifest.Table {
	defer view.Release()
	return tablecache.Covered(view.Runs, h.Snapshots)
}

// move runs a job that only changes the level of its tables: LevelDB's "trivial move".
func (c *Compactor) move(job *compaction.Job) error {
	edit := manifest.Edit{Remove: versions.Numbers(job.Upper), Level: job.To, Tables: job.Upper}
	if err := c.Versions.Apply(versions.Edit{Edit: edit}); err != nil {
		return err
	}
	c.moves.Add(int64(len(job.Upper)))
	return nil
}

// policy returns the compaction policy of a busy store whose readers are those of h.
func (c *Compactor) policy(sizes config.FileSizes, h versions.Horizon) compaction.Policy {
	p := c.Config.Policy(sizes)
	p.OldestSeq = h.OldestSeq()
	p.Now = h.Now
	p.Unpinned = func(t *manifest.Table) int64 { return c.Output.Notes.Unpinned(t, h.Snapshots, h.TxnSeq) }
	return p
}

// Workers returns among how many goroutines a job would be cut now: its subcompactions.
func (c *Compactor) Workers() int {
	if c.Scheduler.CompactionIsBehind() {
		return c.Config.MostWorkers // Writers are being slowed, so their cores are free.
	}
	return c.Config.Workers
}

// rest is called when there is no job for v, in which what expires up to now has been counted.
func (c *Compactor) rest(v *manifest.Version, now int64) {
	c.scheduleExpiry(v, now)
	// The store may have shrunk so far that its log is now worth a flush.
	if c.ranJob.Swap(false) && c.pipeline.ActiveLogBytes() > v.Weight()/idleShare {
		c.Scheduler.NoteActivity()
	}
}
