package tablecache

import (
	"errors"
	"io"
	"sync/atomic"
	"syscall"

	"github.com/varve/varve/internal/base/meter"
	"github.com/varve/varve/internal/base/offheap"
	"github.com/varve/varve/internal/format/catalog"
	"github.com/varve/varve/internal/format/values"
	"github.com/varve/varve/internal/frame"
	"github.com/varve/varve/internal/wire"
	"github.com/varve/varve/lsm/internal/storeerr"
	"github.com/varve/varve/manifest"
	"github.com/varve/varve/sstable"
)

// A file is a table, a value file or an ingest record that is in use. It is
// opened on demand, and closed when its pool needs the descriptor.
type file struct {
	set    *Set
	meta   manifest.File
	kind   catalog.Kind
	handle atomic.Pointer[handle] // the cached one, or nil; changed under the pool's lock

	// Under set.mu:
	refs    int // from tables
	handles int // that are open or being opened, cached or not
}

func (f *file) name() string { return f.kind.Name(f.meta.Number) }

// hold counts a reference to a file, which may be new. It needs s.mu.
func (s *Set) hold(kind catalog.Kind, meta manifest.File) *file {
	f := s.files[meta.Number]
	if f == nil {
		f = &file{set: s, meta: meta, kind: kind}
		s.files[meta.Number] = f
		s.bytes += meta.Size
		if kind == catalog.Values {
			valueFile := ValueFile(s.catalog.Dir, meta, f)
			valueFile.UseCache(s.pages())
			s.values.Store(meta.Number, valueFile)
		}
	}
	f.refs++
	return f
}

// ReadAt reads the file, and opens it if need be. While it waits for the disk it
// holds nothing but this file's handle.
func (f *file) ReadAt(p []byte, offset int64) (int, error) {
	if h := f.handle.Load(); h != nil {
		if loan, ok := h.refs.Borrow(); ok {
			defer loan.Return()
			h.touch()
			return h.readAt(p, offset)
		}
	}
	h, err := f.open()
	if err != nil {
		return 0, err
	}
	defer h.refs.Unref()
	return h.readAt(p, offset)
}

// Prefetch starts to bring the bytes in [start, end) to the processor, if the file is
// mapped. It needs no hold on the handle, since a prefetch of unmapped memory does nothing.
func (f *file) Prefetch(start, end int64) {
	if h := f.handle.Load(); h != nil && 0 <= start && start < end && end <= int64(len(h.mapped)) {
		offheap.PrefetchAll(h.mapped[start:end])
	}
}

func (h *handle) readAt(p []byte, offset int64) (n int, err error) {
	if h.mapping != nil {
		n, err = h.mapping.ReadAt(p, offset)
	}
	// A fault in a mapping does not say what went wrong, so the read is repeated on the file.
	if h.mapping == nil || err != nil {
		n, err = h.file.ReadAt(p, offset)
	}
	h.owner.set.pages().Meter().Add(meter.ReadBytes, int64(n))
	return n, err
}

// open returns a new handle, with a reference for the caller. Goroutines that miss at the
// same time each open the file, so that none waits for another's open, which may be stuck.
func (f *file) open() (*handle, error) {
	pool := f.set.pool
	pool.reserve()
	mayMap, ok := f.countHandle()
	if !ok {
		pool.cancelOpen()
		return nil, storeerr.ErrClosed
	}
	opened := false
	defer func() { // Deferred, since a user's file system may panic.
		if !opened {
			pool.cancelOpen()
			f.uncountHandle()
		}
	}()
	h, err := f.newHandle(mayMap)
	if err != nil {
		return nil, err
	}
	opened = true
	pool.finishOpen(h)
	return h, nil
}

// newHandle opens the file, and maps it if there is room. If the process has run out of
// descriptors, it closes cached files and tries again.
func (f *file) newHandle(mayMap bool) (*handle, error) {
	s := f.set
	opened, size, err := s.catalog.Open(f.name())
	for (errors.Is(err, syscall.EMFILE) || errors.Is(err, syscall.ENFILE)) && s.pool.evictHalf() {
		opened, size, err = s.catalog.Open(f.name())
	}
	if err != nil {
		return nil, err
	}
	h := &handle{owner: f, file: opened}
	h.refs.Init(h.close)
	if mayMap && offheap.CanSpare(size) && s.pool.reserveMapping(size, s.limits.MapBytes) {
		h.mapFile(size)
	}
	return h, nil
}

// mapFile maps the file, for which size bytes have been reserved in the pool. If that
// fails, it returns the reservation, and reads go to the file instead.
func (h *handle) mapFile(size int64) {
	mapping, err := h.file.Map(0, int(size), false)
	if err != nil {
		h.owner.set.pool.release(0, size)
		return
	}
	h.mapping, h.mappedBytes = mapping, size
	if m, ok := mapping.(interface{ Bytes() []byte }); ok {
		h.mapped = m.Bytes()
	}
}

// close ignores errors, since the file was only read.
func (h *handle) close() {
	defer h.owner.uncountHandle()
	defer h.owner.set.pool.release(1, h.mappedBytes)
	if h.mapping != nil {
		_ = h.mapping.Close()
	}
	_ = h.file.Close()
}

// countHandle counts a handle that is about to be opened, unless the set is
// closed. It also reports whether the store is small enough to be mapped.
func (f *file) countHandle() (mayMap, ok bool) {
	s := f.set
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.closed.Load() {
		return false, false
	}
	f.handles++
	s.handles++
	return s.mayMap(), true
}

func (f *file) uncountHandle() {
	s := f.set
	s.mu.Lock()
	defer s.mu.Unlock()
	f.handles--
	s.handles--
	s.handleClosed.Broadcast()
}

// WithFile opens a table's file for the length of a call to use. It involves no Set.
func WithFile(dir catalog.Dir, t *manifest.Table, use func(sstable.Table) error) error {
	name := catalog.Table.Name(t.Number)
	file, size, err := dir.Open(name)
	if err != nil {
		return err
	}
	defer func() { _ = file.Close() }() // The file was only read.
	return use(sstable.Table{File: file, Size: size, Name: dir.Join(name), ID: t.ID, Seq: ingestSeq(t)})
}

// ValueFile returns a value file that is read through r.
func ValueFile(dir catalog.Dir, f manifest.File, r io.ReaderAt) *values.File {
	src := wire.Source{Name: dir.Join(catalog.Values.Name(f.Number)), File: r}
	return &values.File{File: frame.File{Source: src, ID: f.ID, Size: f.Size}, Number: f.Number}
}
