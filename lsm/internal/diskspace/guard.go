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
	// LogBytes returns the size of the logs that have yet to be flushed, before compression.
	LogBytes() int64
	// LogDiskBytes returns what those logs take on the disk, after compression.
	LogDiskBytes() int64
	// FlushAll returns once all the commits before the call are in tables.
	FlushAll(ctx context.Context) error
}

// A Reclaimer is the part of a store that can free the space of dead entries.
type Reclaimer interface {
	// GarbageBytes returns about how much could be freed now.
	GarbageBytes() int64
	// Reclaim compacts until nothing more can be freed, or until stop returns true. It
	// calls stop before each job, with the version and the policy that would pick the job.
	Reclaim(ctx context.Context, stop func(*manifest.Version, compaction.Policy) bool) error
}

// A Guard keeps the reserve of one store. It is safe for any number of goroutines.
//
// Asking the file system costs a system call, so each answer grants an allowance, and a
// write that fits the allowance costs one atomic subtraction.
//
// mu guards the fields below it, and lets one writer at a time look for space. It is the
// first lock that a writer takes, and is held while that waits for flushes and compactions
// to reclaim space. So the methods that flushes and compactions call must not take it.
type Guard struct {
	cfg       *config.Config
	catalog   *catalog.Catalog
	tables    *tablecache.Set
	versions  *versions.Set
	scheduler *scheduler.Scheduler
	logs      Logs
	reclaimer Reclaimer

	// Every write changes allowance, so it is kept off the cache line of the fields above.
	_ [64]byte
	// allowance is how many bytes may be written before the disk is asked again.
	allowance atomic.Int64
	// refusal is why puts are being refused, or nil.
	refusal atomic.Pointer[error]
	// pinned is the run that a compaction last gave up replacing, because readers held it.
	pinned atomic.Pointer[manifest.Run]
	// compactingBytes is the sum of what Compacting has been given for the running jobs.
	compactingBytes atomic.Int64

	verified sync.Once

	mu          sync.Mutex
	lastReclaim reclaimState // as the last reclaim left it
	lastWarning time.Time
	probe       spaceProbe
}

// NewGuard returns a guard that is ready once Connect has been called.
func NewGuard(cfg *config.Config, c *catalog.Catalog, tables *tablecache.Set, v *versions.Set, s *scheduler.Scheduler) *Guard {
	return &Guard{cfg: cfg, catalog: c, tables: tables, versions: v, scheduler: s}
}

// Connect gives the guard the parts that depend on it, and so cannot exist before it does.
func (g *Guard) Connect(logs Logs, reclaimer Reclaimer) {
	g.logs = logs
	g.reclaimer = reclaimer
}

// Refusal returns why puts are being refused, or nil.
func (g *Guard) Refusal() error {
	if err := g.refusal.Load(); err != nil {
		return *err
	}
	return nil
}

// Compacting keeps writers from some free space that a compaction needs, until done.
func (g *Guard) Compacting(bytes int64) (done func()) {
	g.compactingBytes.Add(bytes)
	return func() { g.compactingBytes.Add(-bytes) }
}

// HasAmpleRoom reports whether a compaction can write so many bytes, and stay far from both
// the reserve and the room of the writes that may have been admitted. The reserve is sized
// for one slice of one job, so anything that runs beside such a slice needs this.
func (g *Guard) HasAmpleRoom(bytes int64) bool {
	return g.measureSpace().leftAfter(bytes+maxAllowance, true) >= 0
}

// Remeasure makes the next write ask the disk again.
func (g *Guard) Remeasure() { g.allowance.Store(0) }

// A reclaimState changes whenever a reclaim might free more than the last one did. While
// it stays the same, a put is refused without another attempt. The zero state matches no store.
type reclaimState struct {
	nextSeq uint64
	garbage int64 // which grows as snapshots end and keys expire
}

func (g *Guard) reclaimState() reclaimState {
	return reclaimState{nextSeq: g.versions.Seq() + 1, garbage: g.reclaimer.GarbageBytes()}
}

// maxAllowance bounds what is written between two measurements, since other programs use
// the disk too.
const maxAllowance = 4 << 20

// Admit returns once the disk has room for a write of size bytes, or fails with ENOSPC.
// A write without puts only deletes. It may use the reserve, and is never refused.
func (g *Guard) Admit(size int64, puts bool) error {
	if g.allowance.Add(-size) >= 0 {
		return nil
	}
	return g.scheduler.Call(context.Background(), func(ctx context.Context) error { return g.findSpace(ctx, size, puts) })
}

// findSpace is Admit once the allowance has run out.
func (g *Guard) findSpace(ctx context.Context, size int64, puts bool) error {
	g.VerifyOnce()
	g.mu.Lock()
	defer g.mu.Unlock()
	g.allowance.Store(0)
	wasFull := g.refusal.Load() != nil
	d := g.verifiedSpace(size, false)
	// A delete may use the reserve, so it waits only if the next flush is at risk.
	mustReclaim := d.leftAfter(size, wasFull) < 0 && (puts || d.pending > d.free/2)
	if mustReclaim && g.reclaimMayHelp() {
		err := g.reclaim(ctx, size, puts)
		if ctx.Err() != nil {
			return storeerr.ErrClosed
		}
		// A reclaim that itself ran out of space has not freed all that it could.
		if !errors.Is(err, syscall.ENOSPC) {
			g.lastReclaim = g.reclaimState()
		}
		d = g.measureSpace()
		wasFull = true
	}
	if puts && d.leftAfter(size, wasFull) < 0 {
		d = g.verifiedSpace(size, true)
	}
	if spare := d.leftAfter(size, wasFull); spare >= 0 {
		allowance := min(spare/2, maxAllowance)
		if g.probe.verdict == untested {
			// A write must come back here soon after the store is large enough for the test.
			allowance = min(allowance, minProbedBytes)
		}
		g.refusal.Store(nil)
		g.allowance.Store(allowance)
		return nil
	}
	return g.refuse(d, size, puts, wasFull)
}

// reclaimMayHelp reports whether a reclaim could do better than the last. It needs g.mu.
func (g *Guard) reclaimMayHelp() bool {
	return !g.stillPinned() && g.lastReclaim != g.reclaimState()
}

// refuse notes that a write does not fit, and returns its error, which is nil for a write
// that only deletes. It needs g.mu.
func (g *Guard) refuse(d measurement, size int64, puts, wasFull bool) error {
	advice := "free some space or delete keys"
	if g.stillPinned() {
		advice = "close the iterators that keep replaced files"
	}
	err := fmt.Errorf("varve: %s has %d bytes free and this write needs %d, with what is kept so that keys can still be deleted; "+
		"%s, and try again: %w", g.catalog.Path, d.free, d.free-d.leftAfter(size, wasFull), advice, syscall.ENOSPC)
	// A large write that does not fit is no sign that the disk is full for ordinary ones.
	if d.leftAfter(0, wasFull) < 0 || size < d.smallWriteBytes() {
		g.refusal.Store(&err)
	}
	if !puts {
		return nil
	}
	if time.Since(g.lastWarning) > time.Minute {
		g.lastWarning = time.Now()
		g.cfg.Log(slog.LevelWarn, "puts are refused for want of disk space", slog.String("dir", g.catalog.Path), slog.Int64("free", d.free))
	}
	return err
}

// HasRoomForLog reports whether a write-ahead log may be preallocated up to the offset end.
// Only the log's flush gives that space back, and the flush needs room itself.
func (g *Guard) HasRoomForLog(end int64) bool {
	const logSizes, spareBytes = 3, 8 << 20
	return g.FreeBytes() >= logSizes*end+spareBytes
}

// AwaitRoomToReplace returns once a compaction may go on to replace run.
//
// While an earlier view still holds run, replacing it frees nothing. On a disk that is down
// to its reserve, the compaction would then take the room of writes that have already been
// admitted. So it waits, but only as long as a short read takes, and then fails with ENOSPC:
// the view may belong to an iterator of the very goroutine that waits for the compaction.
func (g *Guard) AwaitRoomToReplace(ctx context.Context, run manifest.Run) error {
	const firstPause, maxPause = 100 * time.Microsecond, 100 * time.Millisecond
	for pause := firstPause; g.tables.Shared(run); pause *= 2 {
		g.allowance.Store(0) // It was granted from the space that is about to be used.
		if g.measureSpace().leftAfter(0, false) >= 0 {
			break
		}
		if pause > maxPause {
			g.pinned.Store(&run)
			return fmt.Errorf("open iterators keep replaced files on a disk that is nearly full; close them: %w", syscall.ENOSPC)
		}
		if !scheduler.Sleep(ctx, pause) {
			return ctx.Err()
		}
	}
	g.pinned.Store(nil)
	return nil
}

// stillPinned reports whether readers still hold the run that a compaction gave up on. If so,
// a reclaim would only flush more to level 0, and then give up on that run again.
func (g *Guard) stillPinned() bool {
	run := g.pinned.Load()
	return run != nil && g.tables.Shared(*run)
}

// reclaim flushes and compacts until a write of size bytes fits, or no more can be freed.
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
// it has ingested a load's tables, which are on the disk already.
func (g *Guard) CheckRoomAfterLoad(run manifest.Run) error {
	with := *g.versions.Version()
	with.Level0 = slices.Concat(with.Level0, run)
	d := g.spaceFor(&with)
	d.pending -= g.logs.LogDiskBytes() // The ingestion flushes the logs, which frees that much.
	if short := -d.leftAfter(d.smallWriteBytes(), false); short > 0 {
		return fmt.Errorf("%s has %d bytes free, and needs %d more to take writes after this load: %w",
			g.catalog.Path, d.free, short, syscall.ENOSPC)
	}
	return nil
}
