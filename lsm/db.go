package lsm

import (
	"context"
	"sync"
	"sync/atomic"

	"github.com/varve/varve/lsm/internal/garbage"

	"github.com/varve/varve/internal/format/catalog"
	"github.com/varve/varve/lsm/internal/compactor"
	"github.com/varve/varve/lsm/internal/config"
	"github.com/varve/varve/lsm/internal/diskspace"
	"github.com/varve/varve/lsm/internal/output"
	"github.com/varve/varve/lsm/internal/pipeline"
	"github.com/varve/varve/lsm/internal/reads"
	"github.com/varve/varve/lsm/internal/recovery"
	"github.com/varve/varve/lsm/internal/scheduler"
	"github.com/varve/varve/lsm/internal/tablecache"
	"github.com/varve/varve/lsm/internal/txn"
	"github.com/varve/varve/lsm/internal/versions"
	"github.com/varve/varve/vfs"
)

// A DB is an open store. It is safe for any number of goroutines.
type DB struct {
	// A DB only wires its parts together. Each owns its state and its locks, and
	// docs/architecture.md has the map. A part uses only those that are listed above it.
	cfg       *config.Config
	catalog   *catalog.Catalog
	tables    *tablecache.Set
	scheduler *scheduler.Scheduler
	versions  *versions.Set
	disk      *diskspace.Guard
	output    *output.Factory
	pipeline  *pipeline.Pipeline
	compactor *compactor.Compactor
	reads     *reads.Store // nil in the zero DB

	txns  txn.Store
	turns txn.Turns

	userFS  vfs.FS // Options.FS, or its default, which is not bound to the directory
	dirLock *catalog.Lock
	scratch *recovery.Scratch // nil unless the store is read-only

	loadBytes, conflicts atomic.Int64
	closeOnce            sync.Once
}

// wire makes the parts of a store whose catalog has been loaded. It starts no goroutine.
func (db *DB) wire(pause func(versions.PausePoint)) (err error) {
	cfg := db.cfg
	if db.tables, err = tablecache.NewSet(db.catalog, cfg.TableCache); err != nil {
		return err
	}
	cfg.JoinLedger(db.tables)
	db.scheduler = scheduler.New(cfg)
	db.versions = versions.New(versions.Options{
		Catalog: db.catalog, Tables: db.tables, Now: cfg.Now, Installed: db.scheduler.VersionInstalled, Pause: pause,
	})
	db.disk = diskspace.NewGuard(cfg, db.catalog, db.tables, db.versions, db.scheduler)
	db.output = &output.Factory{
		Config: cfg, Catalog: db.catalog, Tables: db.tables, Versions: db.versions, Disk: db.disk, Notes: new(garbage.Notes),
	}
	db.pipeline = pipeline.New(pipeline.Parts{
		Config: cfg, Catalog: db.catalog, Tables: db.tables, Versions: db.versions,
		Scheduler: db.scheduler, Disk: db.disk, Output: db.output,
	})
	db.compactor = compactor.New(db.pipeline)
	db.disk.Connect(db.pipeline, db.compactor)
	db.reads = reads.NewStore(db.pipeline, db.compactor)
	db.txns = txn.Store{Versions: db.versions, Cache: db.tables.Cache(), History: &db.pipeline.History, Now: cfg.Now}
	db.turns = txn.NewTurns()
	return nil
}

// reader returns nil, which reads as a closed store, if db was never opened.
func (db *DB) reader() *reads.Store {
	if db == nil {
		return nil
	}
	return db.reads
}

// neverOpened is true of what a failed Open returns, and of the zero DB.
func (db *DB) neverOpened() bool { return db.reader() == nil }

// closed reports whether the store has begun to close, or was never opened.
func (db *DB) closed() bool { return db.neverOpened() || db.scheduler.Stopped() }

// writable returns the reason why the store takes no writes, or nil.
func (db *DB) writable() error {
	switch {
	case db.closed():
		return ErrClosed
	case db.cfg.ReadOnly:
		return ErrReadOnly
	}
	return db.catalog.Lost()
}

// call runs a long call, which Close cancels and waits for.
func (db *DB) call(ctx context.Context, call func(context.Context) error) error {
	switch {
	case ctx == nil:
		return errNilContext
	case db.closed():
		return ErrClosed
	}
	return db.scheduler.Call(ctx, call)
}
