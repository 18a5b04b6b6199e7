package catalog

import (
	"errors"
	"io"
	"os"
	"runtime"
	"slices"

	"github.com/varve/varve/vfs"
)

const lockName = "varve.LOCK"

// A Lock keeps other processes out of a store's directory and, on the disk, keeps
// the directory open.
type Lock struct {
	// Dir reaches the directory that was locked, wherever it is moved, until Close.
	Dir Dir

	closer       io.Closer
	ownRoot      *os.Root // nil unless it was opened apart from closer
	unheld       Dir      // the directory by its path, for use after Close
	madeLockFile bool
}

// Lock locks d. With Create it first makes the directory if need be. With any other
// access it fails with fs.ErrNotExist unless d has a store, whole or not.
func (d Dir) Lock(access Access) (*Lock, error) {
	if access == Create {
		if err := d.FS.MkdirAll(d.Path); err != nil {
			return nil, err
		}
	}
	names, err := d.FS.List(d.Path)
	if err != nil {
		return nil, err
	}
	if access != Create && !slices.ContainsFunc(names, ofStore) {
		return nil, d.errNoStore(names)
	}
	earlier := disk.LatestLock(d.Path)
	closer, err := d.FS.Lock(d.Path, access == ReadOnly)
	if err != nil {
		return nil, err
	}
	l := &Lock{Dir: d, unheld: d, closer: closer}
	root, err := l.findRoot(earlier)
	if err == nil && root != nil {
		l.madeLockFile = access != ReadOnly && !slices.Contains(names, lockName)
		l.Dir, err = d.holding(root)
	}
	if err != nil {
		return nil, errors.Join(err, l.Close())
	}
	return l, nil
}

// findRoot returns the directory on the disk that l has locked, or nil if the FS
// is not the disk or a wrapper of it. earlier is the disk's latest lock before l's.
func (l *Lock) findRoot(earlier io.Closer) (root *os.Root, err error) {
	if onDisk, ok := l.closer.(interface{ Root() *os.Root }); ok {
		return onDisk.Root(), nil
	}
	if latest := disk.LatestLock(l.Dir.Path); latest == nil || latest == earlier {
		return nil, nil
	}
	// A wrapper took the disk's lock, and hides it. The latest lock may be that of
	// another reader, which can close it, so the directory is opened again.
	l.ownRoot, err = os.OpenRoot(l.Dir.Path)
	return l.ownRoot, err
}

// Close releases the lock.
func (l *Lock) Close() error {
	err := l.closer.Close()
	if l.ownRoot != nil {
		err = errors.Join(err, l.ownRoot.Close())
	}
	return err
}

// Undo is Close for a caller that may have changed nothing. It also removes the lock
// file if Lock made that, so that the directory then holds what it held before.
func (l *Lock) Undo() error {
	if !l.madeLockFile {
		return l.Close()
	}
	if runtime.GOOS == "windows" {
		// An open file cannot be removed there. For the same reason, this cannot take
		// the file from another process that has locked it since.
		err := l.Close()
		_ = l.unheld.Remove(lockName) // An empty lock file does no harm.
		return err
	}
	_ = l.Dir.Remove(lockName) // An empty lock file does no harm.
	return l.Close()
}

// holdBeside holds d open without a lock, if its FS is known to reach the disk:
// either it is the disk, or it is the wrapper through which source is held.
// Otherwise it returns d as it is.
func (d Dir) holdBeside(source Dir) (held Dir, release func()) {
	if d.FS != vfs.Disk() && (source.held == nil || source.held.translated) {
		return d, func() {}
	}
	root, err := os.OpenRoot(d.Path)
	if err != nil {
		return d, func() {} // The wrapper keeps this path elsewhere, or the first write will fail.
	}
	release = func() { _ = root.Close() } // Closing a directory loses nothing.
	if held, err = d.holding(root); err != nil {
		return d, release
	}
	return held, release
}
