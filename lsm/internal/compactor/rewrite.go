package compactor

import (
	"context"
	"slices"

	"github.com/varve/varve/compaction"
	"github.com/varve/varve/lsm/internal/garbage"
	"github.com/varve/varve/lsm/internal/output"
	"github.com/varve/varve/lsm/internal/runwriter"
	"github.com/varve/varve/lsm/internal/tablecache"
	"github.com/varve/varve/lsm/internal/versions"
	"github.com/varve/varve/manifest"
)

// A rewrite runs a compaction job that is not a move.
//
// It commits the job a slice at a time, so that it needs little spare disk. The upper
// tables stay until the last edit. Until then they repeat what has been merged, which is
// harmless, so the job may stop after any edit.
type rewrite struct {
	*Compactor
	job     *compaction.Job
	version *manifest.Version // from which the job was picked
	out     runwriter.Output
	merge   compaction.Merge // with what all the slices share
	// end takes the job off the list of running ones, and releases what it has reserved.
	end func()
}

// runToEnd runs the job, and ends it whether or not that works.
func (r *rewrite) runToEnd(ctx context.Context) error {
	// Close waits for the job, and deletes nothing itself. So the job sees its inputs deleted.
	defer r.Versions.AwaitFreeing()
	defer r.end()
	return jobError(ctx, r.run(ctx))
}

func (r *rewrite) run(ctx context.Context) error {
	progress := func(bytes int64) error {
		r.Scheduler.CompactionAdvanced(bytes)
		return ctx.Err()
	}
	r.merge.Progress = func(_ int, bytes int64) error { return progress(bytes) }
	r.out.Copied = progress
	r.out.Evacuate = r.job.Evacuate
	r.out.OneTable = r.job.Join

	upper := r.Tables.Acquire(manifest.Stack(r.job.Upper)...)
	defer r.Tables.Release(upper)
	if err := r.mergeSlices(ctx, upper); err != nil {
		return err
	}
	if r.job.End != nil {
		if err := r.keepRemainder(upper); err != nil {
			return err
		}
	}
	r.compactions.Add(1)
	return nil
}

// mergeSlices takes the job's keys to its level.
func (r *rewrite) mergeSlices(ctx context.Context, upper []tablecache.Run) error {
	job := r.job
	r.writeTo(job.To)

	sliceBytes := compaction.Policy{TableBytes: r.out.TableBytes}.SliceBytes()
	parts := job.Slices(sliceBytes, tablecache.NewProbe(upper).Touches)
	for i, part := range parts {
		if err := r.Disk.AwaitRoomToReplace(ctx, part.Lower); err != nil {
			return err
		}
		edit := versions.Edit{Edit: manifest.Edit{Remove: versions.Numbers(part.Lower), Level: job.To}}
		if i == len(parts)-1 && job.End == nil {
			edit.Remove = append(edit.Remove, versions.Numbers(job.Upper)...)
		}
		if job.To == 0 {
			edit.Under = job.Upper[len(job.Upper)-1] // Newer tables may be flushed meanwhile.
		}
		lower := r.Tables.Acquire(part.Lower)
		r.merge.Start, r.merge.End = part.Start, part.End
		err := r.commit(edit, slices.Concat(upper, lower))
		r.Tables.Release(lower)
		if err != nil {
			return err
		}
		if !r.Disk.HasAmpleRoom(mostWrittenBytes(job)) {
			r.Versions.AwaitFreeing() // The next slice may need the space.
		}
	}
	return nil
}

// keepRemainder replaces the upper table with the part of it that did not go down.
func (r *rewrite) keepRemainder(upper []tablecache.Run) error {
	r.version = r.Versions.Version() // It has the tables that the slices wrote.
	r.writeTo(r.job.To - 1)
	r.merge.Start, r.merge.End = r.job.End, nil
	r.merge.Settled = 0 // Older versions of these keys still lie below.
	r.out.Evacuate = nil
	edit := manifest.Edit{Remove: versions.Numbers(r.job.Upper), Level: r.job.To - 1}
	return r.commit(versions.Edit{Edit: edit}, upper)
}

// writeTo says which level the output goes to, and so what lies under it.
func (r *rewrite) writeTo(level int) {
	var oldestInput *manifest.Table
	if level == 0 {
		oldestInput = r.job.Upper[0]
	}
	r.merge.Older = output.RunsUnder(r.version, level, oldestInput)
	r.out.Older = func() *garbage.Estimator { return r.Output.EstimatorUnder(level, oldestInput) }
}

// commit merges the inputs, and applies edit with the new tables added to it.
func (r *rewrite) commit(edit versions.Edit, inputs []tablecache.Run) error {
	written, err := r.write(inputs)
	if err != nil || len(written.Run)+len(edit.Remove) == 0 {
		return err
	}
	edit.Tables = written.Run
	// What the last edit replaced has been deleted meanwhile, as a rule. Waiting for it here
	// keeps such files from piling up on a disk that is slow to delete.
	r.Versions.AwaitFreeing()
	if err := r.Versions.Apply(edit); err != nil {
		r.Catalog.Discard(written.Names...)
		return err
	}
	r.writtenBytes.Add(written.Size)
	return nil
}

// write merges the inputs, in as many subcompactions as there are workers to spare.
func (r *rewrite) write(inputs []tablecache.Run) (runwriter.Written, error) {
	borrowed := r.running.borrowWorkers(r.Workers())
	defer func() { r.returnWorkers(borrowed) }()
	cuts := r.out.Cuts(inputs, r.merge.Start, r.merge.End, 1+borrowed)
	r.returnWorkers(borrowed - len(cuts))
	borrowed = len(cuts)
	return r.out.WriteMerges(cuts, func() compaction.Merge {
		m := r.merge
		m.Inputs = tablecache.Cursors(inputs)
		m.Spans = tablecache.Coverers(inputs)
		return m
	})
}

func (r *rewrite) returnWorkers(n int) {
	if r.running.returnWorkers(n) {
		r.Scheduler.Compactor.Wake()
	}
}
