// Package pipeline is the write path of a store: the writer's lock, group commit, the
// memtables and their write-ahead logs, and flushes.
//
// A commit takes these steps, of which 2, 3, 5 and 6 are under the writer's lock:
//
//  1. If its values are large, it is compressed for the log. If it is long, it waits for the
//     throttle. A short one does so now and then in step 3.
//  2. If it is a transaction, its check for conflicts is finished. The long part of that
//     was done before the lock was taken.
//  3. It takes the next sequence numbers, and is appended to the write-ahead log.
//  4. Under SyncAlways the log is synced, and this is where the commit becomes durable.
//     Other commits may take the steps before and after this one meanwhile.
//  5. It is added to the memtable, where readers pass over it as too new.
//  6. The visible sequence number moves past it, which shows all of it at once.
//
// Under SyncAlways a Queue joins the commits that are waiting, which then share one sync,
// and pending.go keeps them in order. In the other modes a commit becomes durable at the
// next Sync, or at its flush. A large commit skips steps 3 to 5, and is ingested as tables
// instead, as a bulk load is.
package pipeline

import (
	"sync"
	"sync/atomic"

	"github.com/varve/varve/internal/base/spare"
	"github.com/varve/varve/internal/format/batch"
	"github.com/varve/varve/internal/format/catalog"
	"github.com/varve/varve/lsm/internal/config"
	"github.com/varve/varve/lsm/internal/deadranges"
	"github.com/varve/varve/lsm/internal/diskspace"
	"github.com/varve/varve/lsm/internal/output"
	"github.com/varve/varve/lsm/internal/scheduler"
	"github.com/varve/varve/lsm/internal/tablecache"
	"github.com/varve/varve/lsm/internal/txn"
	"github.com/varve/varve/lsm/internal/versions"
)

// Parts are the parts of a store that a Pipeline works with.
type Parts struct {
	Config    *config.Config
	Catalog   *catalog.Catalog
	Tables    *tablecache.Set
	Versions  *versions.Set
	Scheduler *scheduler.Scheduler
	Disk      *diskspace.Guard
	Output    *output.Factory
}

// A Pipeline owns the order of commits, and the generations that hold them until they are
// in tables. It is safe for any number of goroutines.
//
// Invariants:
//
//   - Every commit is in a log, a table or both: a log is removed only after a durable
//     manifest names the tables of its memtable.
//   - Every log is named in the manifest before it is written to.
//   - No commit follows a log that may have a hole. Such a generation is marked
//     mustFlushBeforeWrites, which readyToActivate checks.
//   - There are at most two generations, except during recovery and after a failed ingestion.
//   - A commit leaves the dead ranges, and becomes visible, within one hold of writer.
//
// Locks are taken in the order ingesting, syncTurn, writer, mu. The versions' and the
// scheduler's come after writer, and are never taken under mu. The flusher does not need
// writer, so a writer may wait for a flush while it holds that lock.
//
// The file system, the clock and the logger belong to the user, who may recover from a
// panic in them. So a lock that is held across a call to them is released by defer.
type Pipeline struct {
	Parts
	// LargeCost is the cost from which a commit is large. Tests lower it before any write.
	LargeCost int64

	// DeadRanges and History hear of each commit just before it becomes visible.
	DeadRanges deadranges.Keeper
	_          [64]byte // Readers load the dead ranges, so what writers change lies apart.
	History    txn.History

	// PutBuffer is for long puts, which are encoded outside the Go heap.
	PutBuffer SpareBuffer

	ingesting   chan struct{} // holds a token during an ingestion
	syncTurn    chan struct{} // holds a token while the leader of a group syncs the log
	solitude    Solitude
	queue       Queue
	compressors spare.List[batch.Compressor]
	syncDue     scheduler.Alarm

	writer struct {
		sync.Mutex
		active       *generation // nil until a write needs one
		pending      []*group    // in the log and not yet visible, oldest first
		clock        commitClock
		unpacedBytes int64
	}

	mu struct {
		sync.Mutex
		active    *generation   // the writer's, for those who do not hold its lock
		sealed    []*generation // oldest first
		spare     *logFile      // named in the manifest, and empty; or nil
		needSpare bool          // the flusher should make a spare log, if there is none

		removing  []*generation // flushed, and yet to be through removeFlushedLogs
		verifying []uint64      // the logs that Verify is reading, once for each call
		unremoved []*generation // flushed, and with a log among those
	}

	userBytes, flushedLogBytes, flushBytes, flushes atomic.Int64
}

// New returns a pipeline with no generation. Recover comes next.
func New(parts Parts) *Pipeline {
	p := &Pipeline{Parts: parts, LargeCost: largeCost(parts.Config.MemtableBytes), ingesting: make(chan struct{}, 1)}
	p.DeadRanges.MaxBytes = p.Config.DeadRangeBytes
	p.writer.clock.read = p.Config.NewCommitClock()
	p.writer.clock.exact = p.Config.Clock != nil
	p.queue.Lock = &p.writer
	p.queue.Stages = p
	p.syncTurn = make(chan struct{}, 1)
	p.syncDue.Init()
	return p
}

// Start starts the flusher and, if the sync mode needs them, the periodic syncs.
func (p *Pipeline) Start() {
	p.Scheduler.Flusher.Start(p.flushStep)
	if p.Config.SyncInterval > 0 {
		p.Scheduler.Go(p.syncPeriodically)
	}
}

// Counts are what a pipeline has done since it was made, as in lsm.Stats.
type Counts struct {
	UserBytes, LogBytes, FlushBytes, Flushes int64
	// UnflushedLogBytes is the part of LogBytes that is still on the disk.
	UnflushedLogBytes int64
}

// Counts may be called at any time.
func (p *Pipeline) Counts() Counts {
	p.mu.Lock()
	defer p.mu.Unlock()
	unflushed := p.logBytes()
	return Counts{
		UserBytes:         p.userBytes.Load(),
		LogBytes:          p.flushedLogBytes.Load() + unflushed,
		FlushBytes:        p.flushBytes.Load(),
		Flushes:           p.flushes.Load(),
		UnflushedLogBytes: unflushed,
	}
}
