package lsm

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"time"

	"github.com/varve/varve/internal/format/catalog"
	"github.com/varve/varve/lsm/internal/config"
	"github.com/varve/varve/lsm/internal/recovery"
	"github.com/varve/varve/lsm/internal/scheduler"
	"github.com/varve/varve/vfs"
)

// Open opens the store in dir, which it creates, with its parents, if need be.
// After a crash it recovers every write that the sync mode promised. Nil opts
// are the defaults.
//
// The directory may hold other files. The store's own start with "varve". The
// store keeps to the directory that it opened, even if that is moved. An Open that
// refuses a store, as for damage, changes nothing in it.
func Open(dir string, opts *Options) (*DB, error) {
	s, err := newSetup(opts, config.ThisMachine())
	if err != nil {
		return nil, err
	}
	return open(dir, s)
}

func open(path string, s setup) (*DB, error) {
	access := catalog.Create
	if s.ReadOnly {
		access = catalog.ReadOnly
	} else if s.mustExist {
		access = catalog.ReadWrite
	}
	lock, err := lockDir(path, s, access)
	if err != nil {
		return nil, err
	}
	db := &DB{cfg: s.Config, userFS: s.fs, dirLock: lock}
	if err := db.loadAndRecover(access, s); err != nil {
		return nil, errors.Join(err, lock.Undo())
	}
	if engine := db.catalog.Beside; engine != "" && db.versions.Seq() == 0 {
		s.Log(slog.LevelWarn, "the directory holds a database of "+engine+", which varve cannot read; the store beside it is empty",
			slog.String("dir", db.catalog.Path))
	}
	if !s.ReadOnly {
		db.pipeline.Start()
		db.compactor.Start()
		if db.catalog.Watched() {
			db.scheduler.Go(db.watchDirectory)
		}
	}
	return db, nil
}

// loadAndRecover reads the manifest and the logs. If it fails, db holds nothing
// but the directory's lock.
func (db *DB) loadAndRecover(access catalog.Access, s setup) (err error) {
	dir := db.dirLock.Dir
	if access == catalog.ReadOnly {
		db.scratch = &recovery.Scratch{FS: dir.FS}
		dir.FS = db.scratch
	}
	if db.catalog, err = catalog.Load(dir, access); err != nil {
		return err
	}
	if err := db.wire(s.pause); err != nil {
		return err
	}
	if err := db.pipeline.Recover(); err != nil {
		db.scheduler.Stop()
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

func lockDir(path string, s setup, access catalog.Access) (*catalog.Lock, error) {
	if s.InMemory {
		path = "memory"
	}
	dir, err := resolve(s.fs, path)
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
func (db *DB) watchDirectory(ctx context.Context) {
	for scheduler.Sleep(ctx, time.Second) {
		err := db.catalog.CheckPresent()
		if err == nil {
			continue
		}
		db.cfg.Log(slog.LevelError, "writes are refused", slog.Any("error", err))
		// If only a log or the manifest has gone, a flush saves the commits in memory.
		// The flusher reports its own failure.
		_ = db.pipeline.FlushAll(ctx)
		return
	}
}
