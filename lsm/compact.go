package lsm

import (
	"context"
	"fmt"
	"slices"

	"github.com/varve/varve/compaction"
	"github.com/varve/varve/internal/tables"
	"github.com/varve/varve/manifest"
)

// Compact flushes, and then merges all that r covers into the last level. A
// store does what it needs of this by itself; Compact is for when the smallest
// files are wanted right now. Reads and writes go on meanwhile.
func (db *DB) Compact(ctx context.Context, r Range) error {
	if err := db.writable(); err != nil {
		return err
	}
	return db.call(ctx, func(ctx context.Context) error {
		seq := db.seq.Load()
		if err := db.flushAll(ctx); err != nil || r.empty() {
			return err
		}
		request := compaction.Request{Start: r.Start, End: r.End, Seq: seq, FirstNew: db.catalog.Version().NextNumber}
		return db.compactAll(ctx, func(v *manifest.Version, p compaction.Policy) *compaction.Job {
			return compaction.PickRange(v, p, request)
		})
	})
}

type pickFunc func(*manifest.Version, compaction.Policy) *compaction.Job

// compactAll runs jobs until there is none, and their space has come back.
func (db *DB) compactAll(ctx context.Context, pick pickFunc) (err error) {
	defer db.setState(db.mu.compactor.kick)
	for more := true; more && err == nil; {
		more, err = db.compactOnce(ctx, pick)
	}
	db.awaitReaping()
	return err
}

func (db *DB) compactStep() (more bool, err error) { return db.compactOnce(db.ctx, compaction.Pick) }

// compactOnce picks a job and runs it. Jobs run one at a time and nothing else
// removes tables, so a job's inputs stay as it found them.
func (db *DB) compactOnce(ctx context.Context, pick pickFunc) (ran bool, err error) {
	select {
	case db.compacting <- struct{}{}:
		defer func() { <-db.compacting }()
	case <-ctx.Done():
		return false, ctx.Err()
	}
	v := db.refView()
	// After the version, so that every snapshot that can tell its entries apart is here.
	db.mu.Lock() // and a bulk load in it has taken its sequence number
	idle := db.seq.Load() < db.mu.idleUntil && len(db.mu.sealed) == 0
	db.mu.Unlock()
	h, done := db.snapshots.Horizon(db.cfg.now())
	defer done()
	version, covered := v.version, tables.Covered(v.runs, h.Snapshots)
	db.unref(v)

	out := db.output(0)
	policy := compaction.Policy{
		MemtableBytes: db.cfg.memtableBytes, TableBytes: out.TableBytes, ValueFileBytes: out.ValueFileBytes,
		OldestSeq: h.OldestSeq(), Now: h.Now,
	}
	if idle {
		policy.Mood = compaction.Idle
	}
	job := pick(version, policy)
	if job != nil && !job.Move && job.DropsExpired(h.Now) && !db.syncLogs() {
		policy.Now = 0 // a key's removal may not be durable before earlier commits are
		job = pick(version, policy)
	}
	switch {
	case len(covered) > 0:
		err = db.apply(manifest.Edit{Remove: numbers(covered)}, func() {})
	case job == nil:
		db.rest(version, policy)
		return false, nil
	case job.Move:
		edit := manifest.Edit{Remove: numbers(job.Upper), Level: job.To, Tables: job.Upper}
		err = db.apply(edit, func() { db.counters.moves.Add(int64(len(job.Upper))) })
	default:
		err = db.rewrite(ctx, job, out, compaction.Merge{
			Snapshots: h.Snapshots, Now: policy.Now, Older: version.Deeper[job.To+1:], Settled: job.Settled(version, policy.OldestSeq),
		})
	}
	db.setState(func() { db.mu.ranJob = true })
	if err != nil && ctx.Err() == nil {
		err = fmt.Errorf("varve: compacting: %w", err)
	}
	return true, err
}

func (db *DB) rewrite(ctx context.Context, job *compaction.Job, out tables.Output, m compaction.Merge) error {
	t := &db.mu.throttle
	db.setState(func() { t.Compacting = true })
	defer db.setState(func() { t.Compacting = false })
	out.Evacuate, out.Copied = job.Evacuate, func(bytes int64) error {
		db.setState(func() { t.Compacted(bytes) })
		return ctx.Err()
	}
	m.Progress = func(_ int, bytes int64) error { return out.Copied(bytes) }
	upper, older := db.tables.Acquire(manifest.Stack(job.Upper)...), db.tables.Acquire(m.Older...)
	defer db.tables.Release(slices.Concat(upper, older))
	out.Older = func() *tables.Scale {
		return db.tables.NewScale(db.catalog.Version(), func(use func([]tables.Run)) { use(older) })
	}

	parts := job.Slices(compaction.Policy{TableBytes: out.TableBytes}.SliceBytes(), tables.NewProbe(upper).Touches)
	for i, part := range parts {
		if err := db.awaitRoomToReplace(ctx, part.Lower); err != nil {
			return err
		}
		edit := manifest.Edit{Remove: numbers(part.Lower), Level: job.To}
		if i == len(parts)-1 {
			edit.Remove = append(edit.Remove, numbers(job.Upper)...)
		}
		lower := db.tables.Acquire(part.Lower)
		m.Start, m.End = part.Start, part.End
		err := db.rewriteSlice(edit, out, m, slices.Concat(upper, lower))
		if db.tables.Release(lower); err != nil {
			return err
		}
		db.awaitReaping() // the next slice may need the space
	}
	db.counters.compactions.Add(1)
	return nil
}

func (db *DB) rewriteSlice(edit manifest.Edit, out tables.Output, m compaction.Merge, inputs []tables.Run) error {
	written, err := out.WriteMerges(out.Cuts(inputs, m.Start, m.End, db.compactionWorkers()), func() compaction.Merge {
		m.Inputs, m.Spans = tables.Cursors(inputs), tables.Coverers(inputs)
		return m
	})
	if err != nil || len(written.Run)+len(edit.Remove) == 0 {
		return err
	}
	edit.Tables = written.Run
	if err = db.apply(edit, func() { db.counters.compactionBytes.Add(written.Size) }); err != nil {
		db.catalog.Discard(written.Names...)
	}
	return err
}

func (db *DB) compactionWorkers() int {
	db.mu.Lock()
	defer db.mu.Unlock()
	if db.mu.throttle.Behind() {
		return db.cfg.mostWorkers
	}
	return db.cfg.workers
}

func numbers(list []*manifest.Table) (numbers []uint64) {
	for _, t := range list {
		numbers = append(numbers, t.Number)
	}
	return numbers
}
