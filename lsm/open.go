package lsm

import (
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"sync"

	"github.com/varve/varve/internal/catalog"
	"github.com/varve/varve/vfs"
)

// directoryState is the part of a DB that holds its directory.
type directoryState struct {
	dirLock    io.Closer
	catalog    *catalog.Catalog
	logReaders sync.RWMutex // held by Verify, and to remove a log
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
	db := newDB(cfg)
	db.dirLock = lock
	if db.catalog, err = catalog.Load(dir, access); err == nil {
		err = db.openTables()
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

// writable returns the reason why the store takes no writes, or nil.
func (db *DB) writable() error {
	switch {
	case db.ended(nil):
		return ErrClosed
	case db.cfg.ReadOnly:
		return ErrReadOnly
	}
	return nil
}
