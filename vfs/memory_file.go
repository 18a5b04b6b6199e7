package vfs

import (
	"io"
	"io/fs"
	"sync"
	"sync/atomic"
)

// memData is the contents of a file, under any number of names.
type memData struct {
	sync.RWMutex
	bytes []byte
}

// grow extends the contents with zeros to at least size. It needs the write lock.
func (d *memData) grow(size int64) {
	if n := size - int64(len(d.bytes)); n > 0 {
		d.bytes = append(d.bytes, make([]byte, n)...)
	}
}

// A memFile is an open file or, with narrower bounds, a mapping of one.
type memFile struct {
	data       *memData
	start, end int64
	writable   bool
	closed     atomic.Bool
}

// check returns the reason why f may not read, or write, a range, or nil if it may.
func (f *memFile) check(offset int64, length int, write bool) error {
	switch {
	case f.closed.Load():
		return fs.ErrClosed
	case write && !f.writable:
		return fs.ErrPermission
	case offset < f.start || offset > f.end-int64(length):
		return errOutsideMapping
	}
	return nil
}

func (f *memFile) ReadAt(p []byte, offset int64) (n int, err error) {
	if err := f.check(offset, len(p), false); err != nil {
		return 0, err
	}
	f.data.RLock()
	defer f.data.RUnlock()
	n = copy(p, f.data.bytes[min(offset, int64(len(f.data.bytes))):])
	if n < len(p) {
		err = io.EOF
	}
	return n, err
}

func (f *memFile) WriteAt(p []byte, offset int64) (int, error) {
	if err := f.check(offset, len(p), true); err != nil {
		return 0, err
	}
	f.data.Lock()
	defer f.data.Unlock()
	f.data.grow(offset + int64(len(p)))
	return copy(f.data.bytes[offset:], p), nil
}

func (f *memFile) Allocate(offset, length int64) error {
	// An empty write grows the file up to its offset.
	_, err := f.WriteAt(nil, offset+length)
	return err
}

func (f *memFile) Size() (int64, error) {
	f.data.RLock()
	defer f.data.RUnlock()
	return int64(len(f.data.bytes)), f.check(0, 0, false)
}

func (f *memFile) Sync() error { return f.check(0, 0, false) }

func (f *memFile) Map(offset int64, length int, writable bool) (Mapping, error) {
	if err := f.check(offset, length, writable); err != nil {
		return nil, err
	}
	return &memFile{data: f.data, start: offset, end: offset + int64(length), writable: writable}, nil
}

func (f *memFile) Close() error {
	if f.closed.Swap(true) {
		return fs.ErrClosed
	}
	return nil
}
