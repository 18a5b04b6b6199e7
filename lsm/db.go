package lsm

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"

	"github.com/varve/varve/internal/format/batch"
	"github.com/varve/varve/lsm/internal/deadranges"
	"github.com/varve/varve/lsm/internal/readers"
	"github.com/varve/varve/lsm/internal/tablecache"
	"github.com/varve/varve/lsm/internal/txn"
)

// A DB is an open store. It is safe for any number of goroutines.
type DB struct {
	// Locks are taken in this order: space, writer, the catalog's, mu. Gets take
	// none of them. An iterator may try writer, to propose a gap, and take mu as it
	// closes; mu is never held across a call to the disk.
	cfg config
	directoryState
	tables *tablecache.Set

	viewState
	closed atomic.Bool
	_      [64]byte

	seq   atomic.Uint64 // of the last write that readers may see
	space space
	writeState
	gaps     deadranges.Keeper
	history  txn.History // under writer; kept while there are openTxns
	openTxns atomic.Int32
	turns    txn.Turns
	backgroundState
	counters  counters
	snapshots readers.Snapshots
	iterators readers.Iterators[*lease]

	privateDeadRanges deadranges.Pool
	readCompactions   readCompactions

	mu struct {
		sync.Mutex
		changed sync.Cond
		versionState
		generationState
		scheduleState
	}

	ctx       context.Context // ends with Close
	cancel    context.CancelFunc
	tasks     sync.WaitGroup // goroutines and long calls
	closeOnce sync.Once
}

// admit lets in a long call, which must end with db.tasks.Done, unless the store
// is closing.
func (db *DB) admit() bool {
	db.mu.Lock()
	defer db.mu.Unlock()
	if db.closed.Load() {
		return false
	}
	db.tasks.Add(1)
	return true
}

// setState changes what db.mu guards, and wakes those who wait on it.
func (db *DB) setState(change func()) {
	db.mu.Lock()
	defer db.mu.Unlock()
	change()
	db.mu.changed.Broadcast()
}

// call runs fn as a long call, with a context that also ends at Close.
func (db *DB) call(ctx context.Context, fn func(context.Context) error) error {
	if ctx == nil {
		return errNilContext
	}
	if db.ended(nil) || !db.admit() {
		return ErrClosed
	}
	defer db.tasks.Done()
	if err := ctx.Err(); err != nil {
		return err
	}
	inner, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(db.ctx, cancel)()
	err := fn(inner)
	if errors.Is(err, context.Canceled) && ctx.Err() == nil {
		return ErrClosed
	}
	return err
}

// newDB returns a store that has no directory yet.
func newDB(cfg config) *DB {
	db := &DB{cfg: cfg, turns: txn.NewTurns()}
	db.mu.changed.L = &db.mu.Mutex
	db.ctx, db.cancel = context.WithCancel(context.Background())
	// The least share holds a few ranges between the longest keys.
	deadRangeBytes := max(cfg.memtableBytes/16, 1<<20)
	db.gaps.MaxBytes = deadRangeBytes
	db.privateDeadRanges.MaxBytes = deadRangeBytes
	db.initViews()
	db.initWrites()
	db.initBackground()
	return db
}

// beforeVisible tells the dead ranges and the open transactions of a commit
// that readers cannot see yet, whose writes are numbered from first. It needs
// db.writer.
func (db *DB) beforeVisible(b *batch.Batch, first uint64) {
	if db.gaps.HasFindings() {
		db.gaps.Adopt(first - 1)
	}
	db.gaps.Cut(b)
	if db.openTxns.Load() > 0 {
		db.history.Add(b, first)
	}
}
