package lsm

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"

	"github.com/varve/varve/internal/catalog"
	"github.com/varve/varve/internal/commit"
	"github.com/varve/varve/internal/epoch"
	"github.com/varve/varve/internal/gaps"
	"github.com/varve/varve/internal/readers"
	"github.com/varve/varve/internal/tables"
	"github.com/varve/varve/internal/throttle"
	"github.com/varve/varve/internal/txn"
	"github.com/varve/varve/manifest"
	"github.com/varve/varve/memtable"
	"github.com/varve/varve/vfs"
)

// A DB is an open store. It is safe for any number of goroutines.
type DB struct {
	// Locks are taken in this order: space, writer, the catalog's, mu. Gets take
	// none of them. An iterator may try writer, to propose a gap, and take mu as it
	// closes; mu is never held across a call to the disk.
	cfg     config
	dirLock io.Closer
	catalog *catalog.Catalog
	tables  *tables.Set

	gate   *epoch.Gate          // guards reads of view
	view   atomic.Pointer[view] // nil once closed
	closed atomic.Bool
	_      [64]byte

	seq    atomic.Uint64 // of the last write that readers may see
	space  space
	queue  commit.Queue
	writer struct {
		sync.Mutex
		active       *generation // nil until a write needs one
		unpacedBytes int64
		scanned      bool // whether the last memtable was scanned
	}
	gaps                              gaps.Keeper
	history                           txn.History // under writer; kept while there are openTxns
	openTxns                          atomic.Int32
	turns                             txn.Turns
	idleAlarm, syncAlarm, expiryAlarm alarm
	nextExpiry                        atomic.Int64 // when more of the tables will have expired
	counters                          counters
	logReaders                        sync.RWMutex // held by Verify, and to remove a log
	snapshots                         readers.Snapshots
	iterators                         readers.Iterators
	compacting                        chan struct{} // holds a token while a job is picked and run

	mu struct {
		sync.Mutex
		changed      sync.Cond
		version      *manifest.Version
		active       *generation     // the writer's, for those who do not hold its lock
		sealed       []*generation   // oldest first
		spare        *logFile        // named in the manifest, and empty
		usedMemtable *memtable.Table // or nil
		needLog      bool
		idleUntil    uint64 // the sequence number at which the store stops being idle
		watching     bool   // for idleness
		ranJob       bool   // a compaction has run since the compactor last rested
		reaping      int
		throttle     throttle.Throttle

		flusher, compactor worker
	}

	ctx       context.Context // ends with Close
	cancel    context.CancelFunc
	tasks     sync.WaitGroup // goroutines and long calls
	closeOnce sync.Once
}

// Open opens the store in dir, which it creates, with its parents, if need be.
// After a crash it recovers every write that the sync mode promised. Nil opts
// are the defaults.
//
// The directory may hold other files. The store's own start with "varve".
func Open(dir string, opts *Options) (*DB, error) {
	cfg, err := newConfig(opts)
	if err != nil {
		return nil, err
	}
	return open(dir, cfg)
}

func open(path string, cfg config) (*DB, error) {
	access := catalog.Create
	if cfg.ReadOnly {
		access = catalog.ReadOnly
	} else if cfg.MustExist {
		access = catalog.ReadWrite
	}
	dir, lock, err := lockDir(path, cfg, access == catalog.Create)
	if err != nil {
		return nil, err
	}
	db := &DB{cfg: cfg, dirLock: lock, gate: epoch.New(), compacting: make(chan struct{}, 1)}
	db.mu.changed.L = &db.mu.Mutex
	db.queue.Lock, db.queue.Commit, db.turns = &db.writer, db.commit, txn.NewTurns()
	db.ctx, db.cancel = context.WithCancel(context.Background())
	if db.catalog, err = catalog.Load(dir, access); err == nil {
		db.tables, err = tables.NewSet(db.catalog, cfg.limits)
	}
	if err != nil {
		db.cancel()
		return nil, errors.Join(err, lock.Close())
	}
	if err := db.recover(); err != nil {
		db.stop()
		return nil, errors.Join(err, db.release())
	}
	if !cfg.ReadOnly {
		db.startBackground()
	}
	return db, nil
}

func resolve(fs vfs.FS, path string) (dir catalog.Dir, err error) {
	if path == "" {
		return dir, errors.New("varve: the directory's name is empty")
	}
	if fs == vfs.Disk() {
		path, err = filepath.Abs(path) // the process may change its directory
	}
	return catalog.Dir{FS: fs, Path: filepath.Clean(path)}, err
}

func lockDir(path string, cfg config, create bool) (dir catalog.Dir, lock io.Closer, err error) {
	if cfg.InMemory {
		path = "memory"
	}
	if dir, err = resolve(cfg.FS, path); err != nil {
		return dir, nil, err
	}
	if create {
		err = dir.FS.MkdirAll(dir.Path)
	} else {
		err = dir.CheckExists() // before the lock leaves a file there
	}
	if err == nil {
		lock, err = dir.FS.Lock(dir.Path, cfg.ReadOnly)
	}
	if !create && errors.Is(err, os.ErrNotExist) {
		err = fmt.Errorf("varve: %s has no store, and ReadOnly, MustExist and Repair make none: %w", dir.Path, err)
	} else if err != nil && !errors.Is(err, ErrLocked) {
		err = fmt.Errorf("varve: opening %s: %w", dir.Path, err)
	}
	return dir, lock, err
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
