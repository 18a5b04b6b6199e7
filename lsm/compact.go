package lsm

import (
	"bytes"
	"context"
	"fmt"
	"slices"

	"github.com/varve/varve/compaction"
	"github.com/varve/varve/internal/merge"
	"github.com/varve/varve/internal/tables"
	"github.com/varve/varve/kv"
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
		request := compaction.Range{Start: r.Start, End: r.End, Seq: seq, FirstNew: db.catalog.Version().NextNumber}
		return db.compactAll(ctx, func(v *manifest.Version, p compaction.Policy) *compaction.Job {
			return compaction.PickRange(v, p, request)
		})
	})
}

// tablesPerSlice is how many tables a compaction replaces at a time.
const tablesPerSlice = 4

type pickFunc func(*manifest.Version, compaction.Policy) *compaction.Job

// compactAll runs jobs until there is none, and their space has come back.
func (db *DB) compactAll(ctx context.Context, pick pickFunc) (err error) {
	defer db.update(db.mu.compactor.kick)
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
	out := db.output()
	policy := compaction.Policy{MemtableBytes: db.cfg.memtableBytes, TableBytes: out.TableBytes, OldestSeq: kv.MaxSeq}
	db.mu.Lock()
	v := db.mu.version
	if db.seq.Load() < db.mu.idleUntil && len(db.mu.sealed) == 0 {
		policy.Mood = compaction.Idle
	}
	db.mu.Unlock()
	// After the version, so that every snapshot that can tell its entries apart is here.
	snapshots := db.snapshots.seqs()
	if len(snapshots) > 0 {
		policy.OldestSeq = snapshots[0]
	}
	job := pick(v, policy)
	switch {
	case job == nil:
		return false, nil
	case job.Move:
		edit := manifest.Edit{Remove: numbers(job.Upper), Level: job.To, Tables: job.Upper}
		err = db.apply(edit, func() { db.counters.moves.Add(int64(len(job.Upper))) })
	default:
		err = db.rewrite(ctx, job, out, compaction.Merge{Snapshots: snapshots, Older: v.Deeper[job.To+1:]})
	}
	if err != nil && ctx.Err() == nil {
		err = fmt.Errorf("varve: compacting: %w", err)
	}
	return true, err
}

func (db *DB) rewrite(ctx context.Context, job *compaction.Job, out tables.Output, m compaction.Merge) error {
	t := &db.mu.throttle
	db.update(func() { t.compacting = true })
	defer db.update(func() { t.compacting = false })
	m.Progress = func(_ int, bytes int64) error {
		db.update(func() { t.compacted(bytes) })
		return ctx.Err()
	}
	upper := db.tables.Acquire(manifest.Stack(job.Upper)...)
	defer db.tables.Release(upper)
	upperCursors := tables.Cursors(upper)

	var probe merge.Cursor
	probe.Reset(upperCursors, kv.AllVersions)
	parts := job.Slices(tablesPerSlice*out.TableBytes, func(t *manifest.Table) bool {
		e := probe.SeekGE(t.Smallest)
		return e != nil && bytes.Compare(e.Key, t.Largest) <= 0
	})
	if err := probe.Err(); err != nil {
		return err
	}
	for i, part := range parts {
		edit := manifest.Edit{Remove: numbers(part.Lower), Level: job.To}
		if i == len(parts)-1 {
			edit.Remove = append(edit.Remove, numbers(job.Upper)...)
		}
		lower := db.tables.Acquire(part.Lower)
		m.Inputs, m.Start, m.End = slices.Concat(upperCursors, tables.Cursors(lower)), part.Start, part.End
		err := db.rewriteSlice(edit, out, m)
		if db.tables.Release(lower); err != nil {
			return err
		}
		db.awaitReaping() // the next slice may need the space
	}
	db.counters.compactions.Add(1)
	return nil
}

func (db *DB) rewriteSlice(edit manifest.Edit, out tables.Output, m compaction.Merge) error {
	run, err := out.Write(m.Run)
	if err != nil || len(run)+len(edit.Remove) == 0 {
		return err
	}
	edit.Tables = run
	if err = db.apply(edit, func() { db.counters.compactionBytes.Add(run.Bytes()) }); err != nil {
		out.Discard(run)
	}
	return err
}

func numbers(list []*manifest.Table) (numbers []uint64) {
	for _, t := range list {
		numbers = append(numbers, t.Number)
	}
	return numbers
}
