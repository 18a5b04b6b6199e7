package compactor

import (
	"context"
	"fmt"
	"slices"

	"github.com/varve/varve/compaction"
	"github.com/varve/varve/lsm/internal/tablecache"
	"github.com/varve/varve/lsm/internal/versions"
	"github.com/varve/varve/manifest"
)

// This file picks a job and starts it.

// A picker chooses the next job, or returns nil.
type picker func(*manifest.Version, compaction.Policy) *compaction.Job

// A turn says when a job may start.
type turn int

const (
	besideOthers turn = iota // at once if the limits allow, and otherwise not at all
	afterOthers              // once no other job is running
)

// nextJob picks a job, and reports whether it found one that can start. If the job is only
// an edit of the manifest, it is done on return. Otherwise the result is a rewrite that is
// listed as running, which the caller must run or end.
func (c *Compactor) nextJob(ctx context.Context, pick picker, when turn) (r *rewrite, found bool, err error) {
	select {
	case c.picking <- struct{}{}:
		defer func() { <-c.picking }()
	case <-ctx.Done():
		return nil, false, ctx.Err()
	}
	if when == afterOthers {
		if err := c.running.awaitNone(ctx); err != nil {
			return nil, false, err
		}
	} else {
		c.workerWaits.Store(len(c.running.list()) > 0)
	}
	if !c.running.hasRoom(c.Scheduler.JobLimits()) {
		return nil, false, nil
	}
	r, found, err = c.pickAndStart(pick)
	if found {
		c.ranJob.Store(true)
	}
	return r, found, jobError(ctx, err)
}

// pickAndStart is nextJob once it has the token of c.picking.
func (c *Compactor) pickAndStart(pick picker) (r *rewrite, found bool, err error) {
	c.Disk.VerifyOnce()
	running := c.running.list() // before the view; see Compactor
	view, h, releaseHorizon := c.Versions.AcquireForCompaction()
	defer func() {
		if r == nil {
			releaseHorizon()
		}
	}()
	version := view.Version
	if covered := coveredTables(view, h, running); len(covered) > 0 {
		// These are dropped unread.
		return nil, true, c.Versions.Apply(versions.Edit{Edit: manifest.Edit{Remove: versions.Numbers(covered)}})
	}

	sizes := c.Output.Sizes(0)
	policy := c.policy(sizes, h)
	policy.Running = running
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
	case job == nil && len(running) == 0:
		c.rest(version, policy.Now)
		return nil, false, nil
	case job == nil:
		return nil, false, nil // The end of a running job wakes the worker.
	case job.Move:
		return nil, true, c.move(job)
	}

	// The disk's reserve has room for the slices of one job, so that needs only what it
	// must copy before it can remove it. Any other job brings all its own room.
	diskBytes := manifest.Run(job.Upper).Bytes()
	if len(running) > 0 {
		diskBytes = mostWrittenBytes(job)
		if !c.Disk.HasAmpleRoom(diskBytes) {
			return nil, false, nil
		}
	}
	releaseDisk := c.Disk.Compacting(diskBytes)
	c.running.add(job)
	c.Scheduler.CompactionBegan()
	r = &rewrite{Compactor: c, job: job, version: version, out: c.Output.Sized(sizes)}
	r.merge = compaction.Merge{
		Snapshots: h.Snapshots,
		Now:       policy.Now,
		Untraced:  h.TxnSeq,
		Settled:   job.Settled(version, policy.OldestSeq),
	}
	r.end = func() {
		c.Scheduler.CompactionEnded()
		releaseDisk()
		releaseHorizon()
		c.running.remove(job)
	}
	return r, true, nil
}

// mostWrittenBytes returns about the most that a job writes, in tables and value files.
func mostWrittenBytes(job *compaction.Job) (n int64) {
	for _, t := range slices.Concat(job.Upper, job.Lower) {
		n += t.Size
		for _, f := range t.Values {
			if job.Evacuate[f.Number] {
				n += f.LiveBytes
			}
		}
	}
	return n
}

// coveredTables returns the tables that range deletes hide from every reader, except the
// inputs of running jobs. It releases the view, which would otherwise keep on the disk the
// tables that the next job replaces.
func coveredTables(view *versions.View, h versions.Horizon, running []*compaction.Job) []*manifest.Table {
	defer view.Release()
	return slices.DeleteFunc(tablecache.Covered(view.Runs, h.Snapshots), func(t *manifest.Table) bool {
		return slices.ContainsFunc(running, func(job *compaction.Job) bool {
			return slices.Contains(job.Upper, t) || slices.Contains(job.Lower, t)
		})
	})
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

// jobError says where err, which may be nil, comes from, unless the job was cancelled.
func jobError(ctx context.Context, err error) error {
	if err == nil || ctx.Err() != nil {
		return err
	}
	return fmt.Errorf("varve: compacting: %w", err)
}
