package vfs

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"
	"syscall"

	"github.com/gofrs/flock"
)

// Disk returns the operating system's file system.
func Disk() FS { return disk{} }

type disk struct{}

func (disk) Create(name string) (File, error) {
	return openFile(name, os.O_RDWR|os.O_CREATE|os.O_EXCL)
}

func (disk) Open(name string) (File, error)       { return openFile(name, os.O_RDONLY) }
func (disk) Remove(name string) error             { return os.Remove(name) }
func (disk) Rename(oldname, newname string) error { return rename(oldname, newname) }
func (disk) Link(oldname, newname string) error   { return os.Link(oldname, newname) }
func (disk) MkdirAll(dir string) error            { return os.MkdirAll(dir, 0o777) }
func (disk) SyncDir(dir string) error             { return syncDir(dir) }
func (disk) FreeBytes(dir string) (int64, error)  { return freeBytes(dir) }

func (disk) List(dir string) ([]string, error) {
	entries, err := os.ReadDir(dir)
	names := make([]string, len(entries))
	for i, e := range entries {
		names[i] = e.Name()
	}
	return names, err
}

const lockName = "varve.LOCK"

// Lock takes two locks. The one on the directory holds even if the lock file is
// missing or is deleted; the one on the file also holds across NFS clients, and
// on Windows, which cannot lock a directory.
func (disk) Lock(dir string, shared bool) (io.Closer, error) {
	var held locks
	if runtime.GOOS != "windows" {
		err := held.take(dir, os.O_RDONLY, shared)
		if errors.Is(err, ErrLocked) || errors.Is(err, fs.ErrNotExist) {
			return nil, err
		}
	}
	flag := os.O_RDWR | os.O_CREATE
	if shared {
		flag = os.O_RDONLY
	}
	err := held.take(filepath.Join(dir, lockName), flag, shared)
	if err != nil && (!shared || !errors.Is(err, fs.ErrNotExist)) {
		return nil, errors.Join(err, held.Close())
	}
	return held, nil
}

type locks []*flock.Flock

func (l *locks) take(name string, flag int, shared bool) error {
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
	*l = append(*l, lock)
	return nil
}

func (l locks) Close() (err error) {
	for _, lock := range l {
		err = errors.Join(err, lock.Close())
	}
	return err
}

// Outside Linux its Sync is that of os.File, which on macOS is F_FULLFSYNC.
type diskFile struct{ *os.File }

func openFile(name string, flag int) (File, error) {
	f, err := os.OpenFile(name, flag, 0o666)
	if err != nil {
		return nil, asNoSpace(err)
	}
	return diskFile{f}, nil
}

func (f diskFile) WriteAt(p []byte, offset int64) (int, error) {
	n, err := f.File.WriteAt(p, offset)
	return n, asNoSpace(err)
}

// asNoSpace makes the system's other names for a full disk match ENOSPC too.
func asNoSpace(err error) error {
	if err != nil && errors.Is(err, errDiskFull) {
		return fmt.Errorf("%w (%w)", err, syscall.ENOSPC)
	}
	return err
}

func (f diskFile) Size() (int64, error) {
	info, err := f.Stat()
	if err != nil {
		return 0, err
	}
	return info.Size(), nil
}
