package lsm

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/varve/varve/compaction"
	"github.com/varve/varve/manifest"
)

// Deleting takes space before it gives any back: for the log, a flush and a
// compaction. So puts are refused while the disk still has a reserve, which is
// simply left free, and deletes may use it.
type space struct {
	allowance atomic.Int64 // bytes that may be written before the disk is asked again
	full      atomic.Pointer[error]
	held      atomic.Pointer[manifest.Run] // what a compaction last gave up on, since readers had it

	sync.Mutex
	reclaimed prospect // after the last reclaim
	warned    time.Time
}

// A prospect changes whenever a reclaim might free more than the last.
type prospect struct {
	seq     uint64 // + 1
	garbage int64  // which grows as snapshots end and keys expire
}

func (db *DB) prospect() prospect {
	h, done := db.snapshots.Horizon(db.cfg.now())
	defer done()
	census := compaction.Count(db.catalog.Version(), compaction.Policy{OldestSeq: h.OldestSeq(), Now: h.Now})
	return prospect{db.seq.Load() + 1, census.TableGarbage}
}

const maxAllowance = 4 << 20

// checkSpace admits a write of some bytes, or fails with ENOSPC.
func (db *DB) checkSpace(size int64, puts bool) error {
	if db.space.allowance.Add(-size) >= 0 {
		return nil
	}
	return db.call(context.Background(), func(ctx context.Context) error { return db.findSpace(ctx, size, puts) })
}

func (db *DB) findSpace(ctx context.Context, size int64, puts bool) error {
	s := &db.space
	s.Lock()
	defer s.Unlock()
	s.allowance.Store(0)
	d, full := db.measureSpace(), s.full.Load() != nil
	if d.leftAfter(size, full) < 0 && (puts || d.pending > d.free/2) && !db.stillHeld() && s.reclaimed != db.prospect() {
		if err := db.reclaim(ctx); ctx.Err() != nil {
			return ErrClosed
		} else if !errors.Is(err, syscall.ENOSPC) {
			s.reclaimed = db.prospect()
		}
		d, full = db.measureSpace(), true
	}
	if spare := d.leftAfter(size, full); spare >= 0 {
		s.full.Store(nil)
		s.allowance.Store(min(spare/2, maxAllowance))
		return nil
	}
	advice := "free some space or delete keys"
	if db.stillHeld() {
		advice = "close the iterators that keep replaced files"
	}
	err := fmt.Errorf("varve: %s has %d bytes free and this write needs %d, with what is kept so that keys can still be deleted; "+
		"%s, and try again: %w", db.catalog.Path, d.free, d.free-d.leftAfter(size, full), advice, syscall.ENOSPC)
	if d.leftAfter(0, full) < 0 || size < d.reserve/8 { // otherwise the write is to blame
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
	pending int64 // to get the commits so far out of the logs and level 0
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

func (db *DB) measureSpace() diskSpace {
	free, err := db.cfg.FS.FreeBytes(db.catalog.Path)
	if err != nil {
		return diskSpace{free: 1 << 62} // the writes themselves will tell
	}
	d := diskSpace{free: free}
	db.mu.Lock()
	v := db.mu.version
	for _, g := range db.generations() {
		d.pending += g.log.bytes()
	}
	db.mu.Unlock()
	d.pending += manifest.Run(v.Level0).Bytes()
	out := db.output(0)
	d.reserve = v.TableBytes()/128 + compaction.Policy{TableBytes: out.TableBytes}.SliceBytes() + 256<<10
	if v.Weight() > v.TableBytes() {
		d.reserve += out.ValueFileBytes
	}
	return d
}

// hasRoomForLog reports whether a log may take space ahead of its frames. Only
// its flush gives that back, and needs room itself.
func (db *DB) hasRoomForLog(end int64) bool {
	free, err := db.cfg.FS.FreeBytes(db.catalog.Path)
	return err != nil || free >= 3*end+8<<20
}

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

// reclaim gives back all the space that can be had.
func (db *DB) reclaim(ctx context.Context) error {
	if err := db.flushAll(ctx); err != nil {
		return err
	}
	return db.compactAll(ctx, func(v *manifest.Version, p compaction.Policy) *compaction.Job {
		p.Mood = compaction.Cramped
		return compaction.Pick(v, p)
	})
}
