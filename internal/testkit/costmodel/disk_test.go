//go:build linux

package costmodel

import (
	"errors"
	"io/fs"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"

	"github.com/varve/varve/vfs"
)

// A disk is the real one, with a size of its own, and with its work counted.
type disk struct {
	vfs.FS
	capacity  byteSize
	mapsFiles bool
	// onWrite is called before each write to a table or a value file.
	onWrite func(n byteSize)

	read, written, changes atomic.Int64
	// Only one check is of what a sync does, so the others spare themselves the wait.
	reallySyncs atomic.Bool
	// The next read of a table or a value file takes this, and waits until it is closed.
	trap atomic.Pointer[chan struct{}]

	mu    sync.Mutex
	sizes map[string]byteSize
	used  byteSize
}

// usage returns the bytes in logs, the bytes in other files, and the number of files.
func (d *disk) usage() (logs, others byteSize, files int) {
	d.mu.Lock()
	defer d.mu.Unlock()
	for name, size := range d.sizes {
		if strings.HasSuffix(name, ".wal") {
			logs += size
		}
	}
	return logs, d.used - logs, len(d.sizes)
}

// grow makes a file at least so large, if the disk has room for that.
func (d *disk) grow(name string, size byteSize) error {
	d.changes.Add(1)
	d.mu.Lock()
	defer d.mu.Unlock()
	more := max(size-d.sizes[name], 0)
	if d.used+more > d.capacity {
		return &fs.PathError{Op: "write", Path: name, Err: syscall.ENOSPC}
	}
	d.sizes[name] += more
	d.used += more
	return nil
}

// forget takes a file out of the accounts, and returns its size.
func (d *disk) forget(name string) byteSize {
	d.changes.Add(1)
	d.mu.Lock()
	defer d.mu.Unlock()
	size := d.sizes[name]
	d.used -= size
	delete(d.sizes, name)
	return size
}

func (d *disk) Create(name string) (vfs.File, error) {
	f, err := d.FS.Create(name)
	if err != nil {
		return nil, err
	}
	return &file{File: f, disk: d, name: name}, d.grow(name, 0)
}

func (d *disk) Open(name string) (vfs.File, error) {
	f, err := d.FS.Open(name)
	if err != nil {
		return nil, err
	}
	return &file{File: f, disk: d, name: name}, nil
}

func (d *disk) Remove(name string) error {
	err := d.FS.Remove(name)
	if err == nil {
		d.forget(name)
	}
	return err
}

func (d *disk) Rename(oldname, newname string) error {
	if err := d.FS.Rename(oldname, newname); err != nil {
		return err
	}
	size := d.forget(oldname)
	d.forget(newname)
	d.mu.Lock()
	defer d.mu.Unlock()
	d.sizes[newname] = size
	d.used += size
	return nil
}

func (d *disk) Link(_, _ string) error { return errors.ErrUnsupported }

func (d *disk) SyncDir(string) error { return nil }

func (d *disk) FreeBytes(string) (int64, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	return int64(d.capacity - d.used), nil
}

type file struct {
	vfs.File
	disk *disk
	name string
}

func (f *file) holdsData() bool {
	return strings.HasSuffix(f.name, ".sst") || strings.HasSuffix(f.name, ".val")
}

func (f *file) beforeRead(n int) {
	f.disk.read.Add(int64(n))
	if f.disk.trap.Load() == nil || !f.holdsData() {
		return
	}
	if trap := f.disk.trap.Swap(nil); trap != nil {
		<-*trap
	}
}

func (f *file) ReadAt(p []byte, offset int64) (int, error) {
	f.beforeRead(len(p))
	return f.File.ReadAt(p, offset)
}

func (f *file) WriteAt(p []byte, offset int64) (int, error) {
	if err := f.disk.grow(f.name, byteSize(offset)+byteSize(len(p))); err != nil {
		return 0, err
	}
	f.disk.written.Add(int64(len(p)))
	if f.holdsData() {
		f.disk.onWrite(byteSize(len(p)))
	}
	return f.File.WriteAt(p, offset)
}

func (f *file) Allocate(offset, length int64) error {
	if err := f.disk.grow(f.name, byteSize(offset+length)); err != nil {
		return err
	}
	return f.File.Allocate(offset, length)
}

func (f *file) Sync() error {
	if f.disk.reallySyncs.Load() {
		return f.File.Sync()
	}
	return nil
}

func (f *file) Map(offset int64, length int, writable bool) (vfs.Mapping, error) {
	if !f.disk.mapsFiles {
		return nil, errors.ErrUnsupported
	}
	m, err := f.File.Map(offset, length, writable)
	if err != nil {
		return nil, err
	}
	return &mapping{Mapping: m, file: f}, nil
}

type mapping struct {
	vfs.Mapping
	file *file
}

func (m *mapping) ReadAt(p []byte, offset int64) (int, error) {
	m.file.beforeRead(len(p))
	return m.Mapping.ReadAt(p, offset)
}

func (m *mapping) WriteAt(p []byte, offset int64) (int, error) {
	m.file.disk.written.Add(int64(len(p)))
	return m.Mapping.WriteAt(p, offset)
}

// DropCache passes on the optional method that vfs.Mapping describes.
func (m *mapping) DropCache() {
	if inner, ok := m.Mapping.(interface{ DropCache() }); ok {
		inner.DropCache()
	}
}
