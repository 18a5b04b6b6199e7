package lsm

import (
	"context"
	"fmt"

	"github.com/varve/varve/compaction"
	"github.com/varve/varve/lsm/internal/readers"
	"github.com/varve/varve/lsm/internal/tablecache"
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
		db.awaitReaping()
	}
	return err
}

func (db *DB) compactStep() (more bool, err error) {
	more, err = db.compactOnce(db.ctx, compaction.Pick)
	if !more && err == nil {
		db.setState(func() { db.mu.rested = true })
	}
	return more, err
}

// compactOnce waits for its turn, picks a job and runs it.
func (db *DB) compactOnce(ctx context.Context, pick pickFunc) (ran bool, err error) {
	select {
	case db.compacting <- struct{}{}:
		defer func() { <-db.compacting }()
	case <-ctx.Done():
		return false, ctx.Err()
	}
	return db.pickAndRun(ctx, pick)
}

// compactBeforeClosing runs a few quick jobs, if the compactor has had no time to
// catch up since Open. That is for programs that open a store, write a little and
// close it at once: each Close adds files, and cancels the job that would join them.
func (db *DB) compactBeforeClosing() {
	db.mu.Lock()
	needless := db.mu.rested || db.mu.compactor.err != nil
	db.mu.Unlock()
	if needless {
		return
	}
	select {
	case db.compacting <- struct{}{}:
		defer func() { <-db.compacting }()
	default:
		return
	}
	const maxJobs, maxBytes = 8, 16 << 20
	before := db.counters.compactionBytes.Load()
	pick := func(v *manifest.Version, p compaction.Policy) *compaction.Job {
		written := db.counters.compactionBytes.Load() - before
		return compaction.PickSmall(v, p, maxBytes-written)
	}
	for range maxJobs {
		ran, err := db.pickAndRun(context.Background(), pick)
		if !ran || err != nil {
			return // a failed job changes nothing, and the next Open meets its cause again
		}
	}
}

// pickAndRun needs the token of db.compacting. Jobs run one at a time and nothing
// else removes tables, so a job's inputs stay as it found them.
func (db *DB) pickAndRun(ctx context.Context, pick pickFunc) (ran bool, err error) {
	v := db.refView()
	// A bulk load publishes its tables and its sequence number under mu. Taking mu
	// here ensures that any snapshot opened from now on sees the load.
	db.mu.Lock()
	idle := db.seq.Load() < db.mu.idleUntil && len(db.mu.sealed) == 0
	db.mu.Unlock()
	// The horizon comes after the view, so that it has every snapshot that can tell
	// the view's entries apart.
	h, done := db.snapshots.Horizon(db.cfg.now())
	defer done()
	version := v.version
	covered := tablecache.Covered(v.runs, h.Snapshots)
	db.unref(v)

	sizes := db.sizes(0)
	policy := db.policyAt(sizes, h)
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
		r := rewrite{db: db, job: job, version: version, out: db.outputOf(sizes)}
		r.merge = compaction.Merge{
			Snapshots: h.Snapshots, Now: policy.Now, Untraced: h.TxnSeq, Settled: job.Settled(version, policy.OldestSeq),
		}
		err = r.run(ctx)
	}
	db.setState(func() { db.mu.ranJob = true })
	if err != nil && ctx.Err() == nil {
		err = fmt.Errorf("varve: compacting: %w", err)
	}
	return true, err
}

// policyAt returns the compaction policy of a busy store whose readers are those of h.
func (db *DB) policyAt(sizes fileSizes, h readers.Horizon) compaction.Policy {
	p := db.cfg.policy(sizes)
	p.OldestSeq, p.Now = h.OldestSeq(), h.Now
	p.Unpinned = func(t *manifest.Table) int64 { return db.tableNotes.Unpinned(t, h.Snapshots, h.TxnSeq) }
	return p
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
