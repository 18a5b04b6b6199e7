package lsm

import (
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"sync"
	"time"

	"github.com/varve/varve/internal/format/catalog"
	"github.com/varve/varve/lsm/internal/recovery"
	"github.com/varve/varve/vfs"
)

// directoryState is the part of a DB that holds its directory.
type directoryState struct {
	// userFS is Options.FS, or its default. cfg.FS is that file system bound to the
	// directory that was opened.
	userFS     vfs.FS
	dirLock    *catalog.Lock
	catalog    *catalog.Catalog
	scratch    *recovery.Scratch // nil unless the store is read-only
	logReaders sync.RWMutex      // held by Verify, and to remove a log
}

// Open opens the store in dir, which it creates, with its parents, if need be.
// After a crash it recovers every write that the sync mode promised. Nil opts
// are the defaults.
//
// The directory may hold other files. The store's own start with "varve". The
// store keeps to the directory that it opened, even if that is moved. An Open that
// refuses a store, as for damage, changes nothing in it.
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
	lock, err := lockDir(path, cfg, access)
	if err != nil {
		return nil, err
	}
	userFS := cfg.FS
	cfg.FS = lock.Dir.FS
	db := newDB(cfg)
	db.userFS = userFS
	db.dirLock = lock
	if err := db.loadAndRecover(access); err != nil {
		return nil, errors.Join(err, lock.Undo())
	}
	if engine := db.catalog.Beside; engine != "" && db.seq.Load() == 0 {
		cfg.log(slog.LevelWarn, "the directory holds a database of "+engine+", which varve cannot read; the store beside it is empty",
			slog.String("dir", db.catalog.Path))
	}
	if !cfg.ReadOnly {
		db.startBackground()
		if db.catalog.Watched() {
			db.tasks.Go(db.watchDirectory)
		}
	}
	return db, nil
}

// loadAndRecover reads the manifest and the logs. If it fails, db holds nothing
// but the directory's lock.
func (db *DB) loadAndRecover(access catalog.Access) (err error) {
	dir := db.dirLock.Dir
	if access == catalog.ReadOnly {
		db.scratch = &recovery.Scratch{FS: dir.FS}
		dir.FS = db.scratch
	}
	db.catalog, err = catalog.Load(dir, access)
	if err == nil {
		err = db.openTables()
	}
	if err != nil {
		db.cancel()
		return err
	}
	if err := db.recover(); err != nil {
		db.stop()
		db.release()
		return err
	}
	return nil
}

// resolve returns the directory that a user means by path.
func resolve(fs vfs.FS, path string) (dir catalog.Dir, err error) {
	if path == "" {
		return dir, errors.New("varve: the directory's name is empty")
	}
	if fs == vfs.Disk() {
		path, err = filepath.Abs(path) // the process may change its directory
	}
	return catalog.Dir{FS: fs, Path: filepath.Clean(path)}, err
}

func lockDir(path string, cfg config, access catalog.Access) (*catalog.Lock, error) {
	if cfg.InMemory {
		path = "memory"
	}
	dir, err := resolve(cfg.FS, path)
	if err != nil {
		return nil, err
	}
	lock, err := dir.Lock(access)
	switch {
	case err == nil || errors.Is(err, ErrLocked):
		return lock, err
	case access != catalog.Create && errors.Is(err, os.ErrNotExist):
		return nil, fmt.Errorf("varve: %s has no store, and ReadOnly, MustExist and Repair make none: %w", dir.Path, err)
	}
	return nil, fmt.Errorf("varve: opening %s: %w", dir.Path, err)
}

// watchDirectory looks once a second for the removal of the store's directory, its
// manifest or a log in use. A write to a removed file succeeds, and a check at each
// write would cost a system call.
func (db *DB) watchDirectory() {
	for sleep(db.ctx, time.Second) {
		err := db.catalog.CheckPresent()
		if err == nil {
			continue
		}
		db.cfg.log(slog.LevelError, "writes are refused", slog.Any("error", err))
		// If only a log or the manifest has gone, a flush saves the commits in memory.
		// The flusher reports its own failure.
		_ = db.flushAll(db.ctx)
		return
	}
}

// writable returns the reason why the store takes no writes, or nil.
func (db *DB) writable() error {
	switch {
	case db.ended(nil):
		return ErrClosed
	case db.cfg.ReadOnly:
		return ErrReadOnly
	}
	return db.catalog.Lost()
}
