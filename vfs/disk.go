package vfs

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"
)

// Disk returns the operating system's file system.
//
// When root makes one of a store's files in another user's directory or store,
// the file is given to that user, who could otherwise no longer open the store.
func Disk() FS { return disk{} }

type disk struct{}

func (disk) Create(name string) (File, error) {
	f, err := os.OpenFile(name, createFlags, 0o666)
	if err != nil {
		return nil, asNoSpace(err)
	}
	dir, base := filepath.Split(name)
	keepOwner(f, base, func(sibling string) (fs.FileInfo, error) { return os.Stat(dir + sibling) })
	return diskFile{f}, nil
}

const createFlags = os.O_RDWR | os.O_CREATE | os.O_EXCL

func (disk) Open(name string) (File, error) {
	f, err := os.Open(name)
	if err != nil {
		return nil, err
	}
	return diskFile{f}, nil
}

func (disk) Remove(name string) error             { return os.Remove(name) }
func (disk) Rename(oldname, newname string) error { return rename(oldname, newname) }
func (disk) Link(oldname, newname string) error   { return os.Link(oldname, newname) }
func (disk) MkdirAll(dir string) error            { return os.MkdirAll(dir, 0o777) }
func (disk) SyncDir(dir string) error             { return syncDir(dir, os.Open) }
func (disk) FreeBytes(dir string) (int64, error)  { return freeBytes(dir) }

func (disk) List(dir string) ([]string, error) {
	entries, err := os.ReadDir(dir)
	names := make([]string, len(entries))
	for i, e := range entries {
		names[i] = e.Name()
	}
	return names, err
}

// A diskFile is an open file of the disk. Outside Linux and Windows its Sync is
// that of os.File, which on macOS is F_FULLFSYNC.
type diskFile struct{ *os.File }

func (f diskFile) WriteAt(p []byte, offset int64) (int, error) {
	n, err := f.File.WriteAt(p, offset)
	return n, asNoSpace(err)
}

// asNoSpace makes errDiskFull, the platform's other error for a full disk, match ENOSPC
// too, so that callers need test for only one.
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
