// Package diskspace decides whether the disk has room for a write.
//
// Deleting keys takes space before it gives any back: for the log, a flush and a
// compaction. So puts are refused while the disk still has a reserve, which is simply
// left free, and deletes may use it. Before it refuses a put, the store frees what it can.
package diskspace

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
	"github.com/varve/varve/internal/format/catalog"
	"github.com/varve/varve/lsm/internal/config"
	"github.com/varve/varve/lsm/internal/scheduler"
	"github.com/varve/varve/lsm/internal/storeerr"
	"github.com/varve/varve/lsm/internal/tablecache"
	"github.com/varve/varve/lsm/internal/versions"
	"github.com/varve/varve/manifest"
)

// Logs is the part of a store that holds its write-ahead logs.
type Logs interface {
	// LogBytes returns the size of the logs that have yet to be flushed.
	LogBytes() int64
	// FlushAll returns once all the commits before the call are in tables.
	FlushAll(ctx context.Context) error
}

// A Reclaimer is the part of a store that can free the space of dead entries.
type Reclaimer interface {
	// GarbageBytes returns about how much could be freed now.
	GarbageBytes() int64
	// Reclaim compacts until nothing more can be freed, or until stop says so. That is
	// asked before each job, with what the job would be picked from.
	Reclaim(ctx context.Context, stop func(*manifest.Version, compaction.Policy) bool) error
}

// A Guard keeps the reserve of one store. It is safe for any number of goroutines.
//
// Asking the file system costs a system call, so each answer grants an allowance, and a
// write that fits the allowance costs one atomic subtraction.
//
// Its lock is the first that a writer takes, and is held while space is reclaimed. So the
// methods that flushes and compactions call do not take it.
type Guard struct {
	cfg       *config.Config
	catalog   *catalog.Catalog
	tables    *tablecache.Set
	versions  *versions.Set
	scheduler *scheduler.Scheduler
	logs      Logs
	reclaimer Reclaimer

	_          [64]byte                     // Every write changes allowance.
	allowance  atomic.Int64                 // bytes that may be written before the disk is asked again
	full       atomic.Pointer[error]        // why puts are being refused
	held       atomic.Pointer[manifest.Run] // what a compaction last gave up on, since readers had it
	upperBytes atomic.Int64                 // that the running compaction copies before it can remove them

	mu        sync.Mutex
	reclaimed reclaimState // after the last reclaim
	warned    time.Time
	probe     spaceProbe
}

// NewGuard returns a guard that is ready once Connect has been called.
func NewGuard(cfg *config.Config, c *catalog.Catalog, tables *tablecache.Set, v *versions.Set, s *scheduler.Scheduler) *Guard {
	return &Guard{cfg: cfg, catalog: c, tables: tables, versions: v, scheduler: s}
}

// Connect gives the guard the parts that are built on top of it.
func (g *Guard) Connect(logs Logs, reclaimer Reclaimer) { g.logs, g.reclaimer = logs, reclaimer }

// Refusal returns why puts are being refused, or nil.
func (g *Guard) Refusal() error {
	if err := g.full.Load(); err != nil {
		return *err
	}
	return nil
}

// SetCompacting says how many bytes of upper tables the running compaction must copy
// before it can remove them, or zero once it has ended.
func (g *Guard) SetCompacting(upperBytes int64) { g.upperBytes.Store(upperBytes) }

// Remeasure makes the next write ask the disk again.
func (g *Guard) Remeasure() { g.allowance.Store(0) }

// A reclaimState changes whenever a reclaim might free more than the last.
type reclaimState struct {
	nextSeq uint64
	garbage int64 // which grows as snapshots end and keys expire
}

func (g *Guard) reclaimState() reclaimState {
	return reclaimState{nextSeq: g.versions.Seq() + 1, garbage: g.reclaimer.GarbageBytes()}
}

const maxAllowance = 4 << 20

// Admit admits a write of some bytes, or fails with ENOSPC.
func (g *Guard) Admit(size int64, puts bool) error {
	if g.allowance.Add(-size) >= 0 {
		return nil
	}
	return g.scheduler.Call(context.Background(), func(ctx context.Context) error { return g.findSpace(ctx, size, puts) })
}

// findSpace is Admit once the allowance has run out.
func (g *Guard) findSpace(ctx context.Context, size int64, puts bool) error {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.allowance.Store(0)
	wasFull := g.full.Load() != nil
	d := g.verifiedSpace(size, false)
	// A delete may use the reserve, so it waits only if the next flush is at risk.
	mustReclaim := d.leftAfter(size, wasFull) < 0 && (puts || d.pending > d.free/2)
	if mustReclaim && !g.stillHeld() && g.reclaimed != g.reclaimState() {
		err := g.reclaim(ctx, size, puts)
		if ctx.Err() != nil {
			return storeerr.ErrClosed
		}
		if !errors.Is(err, syscall.ENOSPC) {
			g.reclaimed = g.reclaimState()
		}
		d, wasFull = g.measureSpace(), true
	}
	if puts && d.leftAfter(size, wasFull) < 0 {
		d = g.verifiedSpace(size, true)
	}
	if spare := d.leftAfter(size, wasFull); spare >= 0 {
		allowance := min(spare/2, maxAllowance)
		if g.probe.verdict == untested {
			allowance = min(allowance, minProbedBytes)
		}
		g.full.Store(nil)
		g.allowance.Store(allowance)
		return nil
	}
	return g.refuse(d, size, puts, wasFull)
}

// refuse notes that a write does not fit, and returns its error. A delete gets none.
// It needs g.mu.
func (g *Guard) refuse(d measurement, size int64, puts, wasFull bool) error {
	advice := "free some space or delete keys"
	if g.stillHeld() {
		advice = "close the iterators that keep replaced files"
	}
	err := fmt.Errorf("varve: %s has %d bytes free and this write needs %d, with what is kept so that keys can still be deleted; "+
		"%s, and try again: %w", g.catalog.Path, d.free, d.free-d.leftAfter(size, wasFull), advice, syscall.ENOSPC)
	if d.leftAfter(0, wasFull) < 0 || size < d.reserve/8 { // otherwise the write is to blame
		g.full.Store(&err)
	}
	if !puts {
		return nil
	}
	if time.Since(g.warned) > time.Minute {
		g.warned = time.Now()
		g.cfg.Log(slog.LevelWarn, "puts are refused for want of disk space", slog.String("dir", g.catalog.Path), slog.Int64("free", d.free))
	}
	return err
}

// HasRoomForLog reports whether a log may take space ahead of its frames. Only
// its flush gives that back, and needs room itself.
func (g *Guard) HasRoomForLog(end int64) bool { return g.FreeBytes() >= 3*end+8<<20 }

// AwaitRoomToReplace keeps a compaction out of the reserve while it would give
// nothing back, because an earlier view still holds the tables that it replaces.
// Going on would take the room of writes that have already been admitted.
// It waits only for short reads: the view may be that of the caller's iterator.
func (g *Guard) AwaitRoomToReplace(ctx context.Context, run manifest.Run) error {
	for pause := 100 * time.Microsecond; g.tables.Shared(run); pause *= 2 {
		g.allowance.Store(0) // it was granted from the space that is about to be used
		if g.measureSpace().leftAfter(0, false) >= 0 {
			break
		} else if pause > 100*time.Millisecond {
			g.held.Store(&run)
			return fmt.Errorf("open iterators keep replaced files on a disk that is nearly full; close them: %w", syscall.ENOSPC)
		} else if !scheduler.Sleep(ctx, pause) {
			return ctx.Err()
		}
	}
	g.held.Store(nil)
	return nil
}

// stillHeld reports whether a reclaim would only add to level 0, and give up again.
func (g *Guard) stillHeld() bool {
	run := g.held.Load()
	return run != nil && g.tables.Shared(*run)
}

// reclaim gives back space until a write of some bytes fits, or no more can be had.
func (g *Guard) reclaim(ctx context.Context, size int64, puts bool) error {
	if err := g.logs.FlushAll(ctx); err != nil {
		return err
	}
	// A flush removes its log last of all, and only then is that space free.
	if err := g.scheduler.Flusher.AwaitStep(ctx); err != nil {
		return err
	}
	missingBytes := func() int64 { return -g.measureSpace().leftAfter(size, true) }
	if missingBytes() <= 0 {
		return nil
	}
	return g.reclaimer.Reclaim(ctx, func(v *manifest.Version, p compaction.Policy) bool {
		missing := missingBytes()
		if missing <= 0 {
			return true
		}
		// A put does not wait for a rewrite of the store that could not admit it anyway.
		const estimateMargin = 4
		census := compaction.Count(v, p)
		return puts && len(v.Level0) == 0 && estimateMargin*(census.TableGarbage+census.ValueGarbage) < missing
	})
}

// CheckRoomAfterLoad fails with ENOSPC unless the store will still take writes once
// it has a load's tables, which are on the disk already.
func (g *Guard) CheckRoomAfterLoad(run manifest.Run) error {
	with := *g.versions.Version()
	with.Level0 = slices.Concat(with.Level0, run)
	d := g.spaceFor(&with)
	d.pending -= g.logs.LogBytes() // the load's commit flushes them, which frees as much as it takes
	if short := -d.leftAfter(d.reserve/8, false); short > 0 {
		return fmt.Errorf("%s has %d bytes free, and needs %d more to take writes after this load: %w",
			g.catalog.Path, d.free, short, syscall.ENOSPC)
	}
	return nil
}
