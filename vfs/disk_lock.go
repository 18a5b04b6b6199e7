package vfs

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"
	"sync"

	"github.com/gofrs/flock"
)

const lockName = "varve.LOCK"

// Lock takes two locks. The one on the directory holds even if the lock file is
// missing or is deleted; the one on the file also holds across NFS clients, and
// on Windows, which cannot lock a directory.
func (disk) Lock(dir string, shared bool) (io.Closer, error) {
	// With the separator, a file in place of the directory is ENOTDIR.
	root, err := os.OpenRoot(filepath.Clean(dir) + string(filepath.Separator))
	if err != nil {
		return nil, err
	}
	l := &diskLock{dir: dir, root: root}
	if err := l.acquire(shared); err != nil {
		return nil, errors.Join(err, l.Close())
	}
	latestLocks.Store(dir, l)
	return l, nil
}

// A diskLock is a directory that is locked, and held open.
type diskLock struct {
	dir   string
	root  *os.Root
	locks []*flock.Flock
}

// acquire locks the directory and then the lock file. If it fails, Close releases what
// it had taken.
func (l *diskLock) acquire(shared bool) error {
	if runtime.GOOS != "windows" {
		// Any other error means that this file system cannot lock a directory.
		if err := l.take(l.dir, os.O_RDONLY, shared); errors.Is(err, ErrLocked) {
			return err
		}
	}
	if err := l.lockFile(shared); err != nil {
		return err
	}
	// The locks were taken by path, so they may have landed on another directory.
	held, heldErr := l.root.Stat(".")
	locked, lockedErr := os.Stat(l.dir)
	if err := errors.Join(heldErr, lockedErr); err != nil {
		return err
	}
	if !os.SameFile(held, locked) {
		return fmt.Errorf("%s was replaced while it was being locked; try again", l.dir)
	}
	return nil
}

// lockFile locks the lock file. A shared lock changes nothing on disk, so it does
// without a file that is missing. An exclusive lock creates the file.
func (l *diskLock) lockFile(shared bool) error {
	path := filepath.Join(l.dir, lockName)
	if shared {
		err := l.take(path, os.O_RDONLY, true)
		if errors.Is(err, fs.ErrNotExist) || l.canDoWithoutFile(err) {
			return nil
		}
		return err
	}
	// Create gives a new lock file its owner. If that fails, take says why.
	if f, err := (rootDisk{l.root}).Create(lockName); err == nil {
		_ = f.Close() // Nothing was written, so nothing can be lost.
	}
	err := l.take(path, os.O_RDWR|os.O_CREATE, false)
	if !l.canDoWithoutFile(err) {
		return err
	}
	// Another user left the lock file. Reading it is enough to lock it, except on NFS.
	if err := l.take(path, os.O_RDONLY, false); errors.Is(err, ErrLocked) {
		return err
	}
	return nil
}

// canDoWithoutFile reports whether the lock on the directory is enough, given the
// error from opening the lock file.
func (l *diskLock) canDoWithoutFile(err error) bool {
	return errors.Is(err, fs.ErrPermission) && len(l.locks) > 0 && mayIgnoreLockFile(l.dir)
}

// take opens name with flag and locks it, without waiting. It returns ErrLocked if
// another holder is in the way.
func (l *diskLock) take(name string, flag int, shared bool) error {
	lock := flock.New(name, flock.SetFlag(flag), flock.SetPermissions(0o666))
	try := lock.TryLock
	if shared {
		try = lock.TryRLock
	}
	switch ok, err := try(); {
	case err != nil:
		return err
	case !ok:
		return fmt.Errorf("%w (%s is locked)", ErrLocked, name)
	}
	l.locks = append(l.locks, lock)
	return nil
}

func (l *diskLock) Close() (err error) {
	latestLocks.CompareAndDelete(l.dir, l)
	for _, lock := range l.locks {
		err = errors.Join(err, lock.Close())
	}
	return errors.Join(err, l.root.Close())
}

// Root returns the locked directory, which is open until Close. The engine finds
// this method through an interface of its own, and so learns which directory on
// the disk lies behind a wrapped FS.
func (l *diskLock) Root() *os.Root { return l.root }

// latestLocks maps a path, as it was given to Lock, to the last lock taken on it.
var latestLocks sync.Map

// LatestLock returns the last lock that was taken on dir if it is still held, or
// nil. The engine asks before and after it calls Lock through a wrapper, in case
// the wrapper hides the result inside a type of its own.
func (disk) LatestLock(dir string) io.Closer {
	value, _ := latestLocks.Load(dir)
	lock, _ := value.(io.Closer)
	return lock
}
