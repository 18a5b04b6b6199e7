package lsm

import (
	"context"
	"slices"

	"github.com/varve/varve/compaction"
	"github.com/varve/varve/lsm/internal/garbage"
	"github.com/varve/varve/lsm/internal/runwriter"
	"github.com/varve/varve/lsm/internal/tablecache"
	"github.com/varve/varve/manifest"
)

// A rewrite runs a compaction job that is not a move.
//
// It commits the job a slice at a time, so that it needs little spare disk. The
// upper tables stay until the last edit. Until then they repeat what has been
// merged, which is harmless, so the job may stop after any edit.
type rewrite struct {
	db      *DB
	job     *compaction.Job
	version *manifest.Version // from which the job was picked
	out     runwriter.Output
	merge   compaction.Merge // with what all the slices share
}

func (r *rewrite) run(ctx context.Context) error {
	db := r.db
	throttle := &db.mu.throttle
	db.setState(func() { throttle.Compacting = true })
	defer db.setState(func() { throttle.Compacting = false })
	db.space.upperBytes.Store(manifest.Run(r.job.Upper).Bytes())
	defer db.space.upperBytes.Store(0)

	creditWriters := func(bytes int64) error {
		db.setState(func() { throttle.Compacted(bytes) })
		return ctx.Err()
	}
	r.merge.Progress = func(_ int, bytes int64) error { return creditWriters(bytes) }
	r.out.Copied = creditWriters
	r.out.Evacuate = r.job.Evacuate
	r.out.OneTable = r.job.Join

	upper := db.tables.Acquire(manifest.Stack(r.job.Upper)...)
	defer db.tables.Release(upper)
	if err := r.mergeSlices(ctx, upper); err != nil {
		return err
	}
	if r.job.End != nil {
		if err := r.keepRemainder(upper); err != nil {
			return err
		}
	}
	db.counters.compactions.Add(1)
	return nil
}

// mergeSlices takes the job's keys to its level.
func (r *rewrite) mergeSlices(ctx context.Context, upper []tablecache.Run) error {
	db, job := r.db, r.job
	older := r.version.Deeper[job.To+1:]
	if job.To == 0 {
		first := slices.Index(r.version.Level0, job.Upper[0])
		older = append(manifest.Stack(r.version.Level0[:first]), older...)
	}
	defer r.writeOver(older)()

	sliceBytes := compaction.Policy{TableBytes: r.out.TableBytes}.SliceBytes()
	parts := job.Slices(sliceBytes, tablecache.NewProbe(upper).Touches)
	for i, part := range parts {
		if err := db.awaitRoomToReplace(ctx, part.Lower); err != nil {
			return err
		}
		edit := manifest.Edit{Remove: numbers(part.Lower), Level: job.To}
		if i == len(parts)-1 && job.End == nil {
			edit.Remove = append(edit.Remove, numbers(job.Upper)...)
		}
		lower := db.tables.Acquire(part.Lower)
		r.merge.Start, r.merge.End = part.Start, part.End
		err := r.commit(edit, slices.Concat(upper, lower))
		db.tables.Release(lower)
		if err != nil {
			return err
		}
		db.awaitReaping() // the next slice may need the space
	}
	return nil
}

// keepRemainder replaces the upper table with the part of it that did not go down.
func (r *rewrite) keepRemainder(upper []tablecache.Run) error {
	defer r.writeOver(r.db.catalog.Version().Deeper[r.job.To:])()
	r.merge.Start, r.merge.End = r.job.End, nil
	r.merge.Settled = 0 // older versions of these keys still lie below
	r.out.Evacuate = nil
	return r.commit(manifest.Edit{Remove: numbers(r.job.Upper), Level: r.job.To - 1}, upper)
}

// writeOver says what lies under the output, and holds that until release.
func (r *rewrite) writeOver(older []manifest.Run) (release func()) {
	db := r.db
	held := db.tables.Acquire(older...)
	r.merge.Older = older
	r.out.Older = func() *garbage.Estimator {
		return garbage.NewEstimator(db.tables.Cache(), db.catalog.Version(), db.tableNotes, func(use func([]tablecache.Run)) { use(held) })
	}
	return func() { db.tables.Release(held) }
}

// commit merges the inputs, and applies edit with the new tables added to it.
func (r *rewrite) commit(edit manifest.Edit, inputs []tablecache.Run) error {
	db := r.db
	cuts := r.out.Cuts(inputs, r.merge.Start, r.merge.End, db.compactionWorkers())
	written, err := r.out.WriteMerges(cuts, func() compaction.Merge {
		m := r.merge
		m.Inputs, m.Spans = tablecache.Cursors(inputs), tablecache.Coverers(inputs)
		return m
	})
	if err != nil || len(written.Run)+len(edit.Remove) == 0 {
		return err
	}
	edit.Tables = written.Run
	err = db.applyToLatest(
		func(latest *manifest.Version) manifest.Edit { return r.keepOrder(edit, latest) },
		func() { db.counters.compactionBytes.Add(written.Size) },
	)
	if err != nil {
		db.catalog.Discard(written.Names...)
	}
	return err
}

// keepOrder completes the edit of a job within level 0. An edit adds its tables on
// top of that level, so those that were flushed during the job are added again,
// after them.
func (r *rewrite) keepOrder(edit manifest.Edit, latest *manifest.Version) manifest.Edit {
	if r.job.To > 0 {
		return edit
	}
	last := slices.Index(latest.Level0, r.job.Upper[len(r.job.Upper)-1])
	newer := latest.Level0[last+1:]
	edit.Remove = slices.Concat(edit.Remove, numbers(newer))
	edit.Tables = slices.Concat(edit.Tables, newer)
	return edit
}
