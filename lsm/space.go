package lsm

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/varve/varve/compaction"
	"github.com/varve/varve/manifest"
)

// A space decides whether the disk has room for a write.
//
// Deleting takes space before it gives any back: for the log, a flush and a
// compaction. So puts are refused while the disk still has a reserve, which is
// simply left free, and deletes may use it.
//
// Its lock is the first that a writer takes, and guards the fields after it.
type space struct {
	allowance  atomic.Int64                 // bytes that may be written before the disk is asked again
	full       atomic.Pointer[error]        // why puts are being refused
	held       atomic.Pointer[manifest.Run] // what a compaction last gave up on, since readers had it
	upperBytes atomic.Int64                 // that the running compaction copies before it can remove them

	sync.Mutex
	reclaimed reclaimState // after the last reclaim
	warned    time.Time
	probe     spaceProbe
}

// A reclaimState changes whenever a reclaim might free more than the last.
type reclaimState struct {
	nextSeq uint64
	garbage int64 // which grows as snapshots end and keys expire
}

func (db *DB) reclaimState() reclaimState {
	h, done := db.snapshots.Horizon(db.cfg.now())
	defer done()
	census := compaction.Count(db.catalog.Version(), db.policyAt(fileSizes{}, h))
	return reclaimState{nextSeq: db.seq.Load() + 1, garbage: census.TableGarbage}
}

const maxAllowance = 4 << 20

// checkSpace admits a write of some bytes, or fails with ENOSPC.
func (db *DB) checkSpace(size int64, puts bool) error {
	if db.space.allowance.Add(-size) >= 0 {
		return nil
	}
	return db.call(context.Background(), func(ctx context.Context) error { return db.findSpace(ctx, size, puts) })
}

// findSpace is checkSpace once the allowance has run out.
func (db *DB) findSpace(ctx context.Context, size int64, puts bool) error {
	s := &db.space
	s.Lock()
	defer s.Unlock()
	s.allowance.Store(0)
	wasFull := s.full.Load() != nil
	d := db.verifiedSpace(size, false)
	// A delete may use the reserve, so it waits only if the next flush is at risk.
	mustReclaim := d.leftAfter(size, wasFull) < 0 && (puts || d.pending > d.free/2)
	if mustReclaim && !db.stillHeld() && s.reclaimed != db.reclaimState() {
		err := db.reclaim(ctx, size, puts)
		if ctx.Err() != nil {
			return ErrClosed
		}
		if !errors.Is(err, syscall.ENOSPC) {
			s.reclaimed = db.reclaimState()
		}
		d, wasFull = db.measureSpace(), true
	}
	if puts && d.leftAfter(size, wasFull) < 0 {
		d = db.verifiedSpace(size, true)
	}
	if spare := d.leftAfter(size, wasFull); spare >= 0 {
		allowance := min(spare/2, maxAllowance)
		if s.probe.verdict == untested {
			allowance = min(allowance, minProbedBytes)
		}
		s.full.Store(nil)
		s.allowance.Store(allowance)
		return nil
	}
	return db.refuse(d, size, puts, wasFull)
}

// refuse notes that a write does not fit, and returns its error. A delete gets none.
// It needs the lock of db.space.
func (db *DB) refuse(d diskSpace, size int64, puts, wasFull bool) error {
	s := &db.space
	advice := "free some space or delete keys"
	if db.stillHeld() {
		advice = "close the iterators that keep replaced files"
	}
	err := fmt.Errorf("varve: %s has %d bytes free and this write needs %d, with what is kept so that keys can still be deleted; "+
		"%s, and try again: %w", db.catalog.Path, d.free, d.free-d.leftAfter(size, wasFull), advice, syscall.ENOSPC)
	if d.leftAfter(0, wasFull) < 0 || size < d.reserve/8 { // otherwise the write is to blame
		s.full.Store(&err)
	}
	if !puts {
		return nil
	}
	if time.Since(s.warned) > time.Minute {
		s.warned = time.Now()
		db.cfg.log(slog.LevelWarn, "puts are refused for want of disk space", slog.String("dir", db.catalog.Path), slog.Int64("free", d.free))
	}
	return err
}

type diskSpace struct {
	free    int64
	pending int64 // to flush the logs, and for the next job to take tables from level 0
	reserve int64
}

// leftAfter returns what would be left over after a write. Each byte takes room
// twice: in the log, and in the table that replaces it. A disk that has been
// full needs a margin, or at the brink it would be compacted for every put.
func (d diskSpace) leftAfter(size int64, wasFull bool) int64 {
	if wasFull {
		d.reserve *= 2
	}
	return d.free - d.pending - d.reserve - 2*size
}

// verifiedSpace is measureSpace after verifyFreeSpace, for a write of some bytes.
func (db *DB) verifiedSpace(size int64, fresh bool) diskSpace {
	d := db.measureSpace()
	need := d.free - d.leftAfter(size+maxAllowance, true)
	if db.verifyFreeSpace(need, fresh) {
		return db.measureSpace()
	}
	return d
}

func (db *DB) measureSpace() diskSpace { return db.spaceFor(db.catalog.Version()) }

// spaceFor measures the disk for a store of the tables in v, all of which exist.
func (db *DB) spaceFor(v *manifest.Version) diskSpace {
	d := diskSpace{free: db.freeBytes()}
	sizes := db.cfg.sizesFor(v, 0, d.free)
	sliceBytes := db.cfg.policy(sizes).SliceBytes()
	// On a full disk a job takes about a slice from level 0, however large that is.
	upperBytes := min(manifest.Run(v.Level0).Bytes(), sliceBytes+sizes.tableBytes/2)
	d.pending = db.logBytes() + max(upperBytes, db.space.upperBytes.Load())

	var tableBytes, largestTable, largestValueFile int64
	for _, t := range v.Tables {
		tableBytes += t.Size
		largestTable = max(largestTable, t.Size)
		if len(t.Values) > 0 {
			largestValueFile = sizes.valueFileBytes
		}
	}
	// A table from when the disk had more room may be larger than a slice is now.
	const smallFileBytes = 256 << 10
	d.reserve = tableBytes/128 + max(sliceBytes, largestTable) + largestValueFile + smallFileBytes
	return d
}

// logBytes returns the size of the logs that have yet to be flushed.
func (db *DB) logBytes() (n int64) {
	db.mu.Lock()
	defer db.mu.Unlock()
	for _, g := range db.generations() {
		n += g.log.bytes()
	}
	return n
}

// hasRoomForLog reports whether a log may take space ahead of its frames. Only
// its flush gives that back, and needs room itself.
func (db *DB) hasRoomForLog(end int64) bool { return db.freeBytes() >= 3*end+8<<20 }

// awaitRoomToReplace keeps a compaction out of the reserve while it would give
// nothing back, because an earlier view still holds the tables that it replaces.
// Going on would take the room of writes that have already been admitted.
// It waits only for short reads: the view may be that of the caller's iterator.
func (db *DB) awaitRoomToReplace(ctx context.Context, run manifest.Run) error {
	for pause := 100 * time.Microsecond; db.tables.Shared(run); pause *= 2 {
		db.space.allowance.Store(0) // it was granted from the space that is about to be used
		if db.measureSpace().leftAfter(0, false) >= 0 {
			break
		} else if pause > 100*time.Millisecond {
			db.space.held.Store(&run)
			return fmt.Errorf("open iterators keep replaced files on a disk that is nearly full; close them: %w", syscall.ENOSPC)
		} else if !sleep(ctx, pause) {
			return ctx.Err()
		}
	}
	db.space.held.Store(nil)
	return nil
}

// stillHeld reports whether a reclaim would only add to level 0, and give up again.
func (db *DB) stillHeld() bool {
	run := db.space.held.Load()
	return run != nil && db.tables.Shared(*run)
}

// reclaim gives back space until a write of some bytes fits, or no more can be had.
func (db *DB) reclaim(ctx context.Context, size int64, puts bool) error {
	if err := db.flushAll(ctx); err != nil {
		return err
	}
	// A flush removes its log last of all, and only then is that space free.
	flusher := &db.mu.flusher
	db.mu.Lock()
	step := flusher.steps
	db.mu.Unlock()
	if err := db.await(ctx, flusher, func() bool { return flusher.ended >= step }); err != nil {
		return err
	}
	missingBytes := func() int64 { return -db.measureSpace().leftAfter(size, true) }
	if missingBytes() <= 0 {
		return nil
	}
	return db.compactAll(ctx, func(v *manifest.Version, p compaction.Policy) *compaction.Job {
		missing := missingBytes()
		if missing <= 0 {
			return nil
		}
		// A put does not wait for a rewrite of the store that could not admit it anyway.
		const estimateMargin = 4
		census := compaction.Count(v, p)
		if puts && len(v.Level0) == 0 && estimateMargin*(census.TableGarbage+census.ValueGarbage) < missing {
			return nil
		}
		p.Mood = compaction.Cramped
		return compaction.Pick(v, p)
	})
}

// checkRoomAfterLoad fails with ENOSPC unless the store will still take writes once
// it has a load's tables, which are on the disk already.
func (db *DB) checkRoomAfterLoad(run manifest.Run) error {
	with := *db.catalog.Version()
	with.Level0 = slices.Concat(with.Level0, run)
	d := db.spaceFor(&with)
	d.pending -= db.logBytes() // the load's commit flushes them, which frees as much as it takes
	if short := -d.leftAfter(d.reserve/8, false); short > 0 {
		return fmt.Errorf("%s has %d bytes free, and needs %d more to take writes after this load: %w",
			db.catalog.Path, d.free, short, syscall.ENOSPC)
	}
	return nil
}
