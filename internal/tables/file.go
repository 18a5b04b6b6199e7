package tables

import (
	"io"
	"sync/atomic"

	"github.com/varve/varve/internal/catalog"
	"github.com/varve/varve/internal/frame"
	"github.com/varve/varve/internal/meter"
	"github.com/varve/varve/internal/values"
	"github.com/varve/varve/internal/wire"
	"github.com/varve/varve/manifest"
	"github.com/varve/varve/sstable"
	"github.com/varve/varve/vfs"
)

// A file is a table, a value file or a receipt that is in use. It is opened on
// demand, and closed when too many others are.
type file struct {
	set    *Set
	meta   manifest.File
	name   string
	refs   int // under set.mu
	open   atomic.Pointer[openFile]
	values *values.File // if it is a value file
}

// An openFile is closed only after it is unlinked from its file and the set's
// gate has drained.
type openFile struct {
	file    vfs.File
	mapping vfs.Mapping // or nil
}

// hold counts a reference to a file, which may be new. It needs s.mu.
func (s *Set) hold(kind catalog.Kind, meta manifest.File) *file {
	f := s.files[meta.Number]
	if f == nil {
		f = &file{set: s, meta: meta, name: kind.Name(meta.Number)}
		s.files[meta.Number], s.bytes = f, s.bytes+meta.Size
		if kind == catalog.Values {
			f.values = ValueFile(s.catalog.Dir, meta, f)
			f.values.UseCache(s.pages())
			s.valuesChanged = true
		}
	}
	f.refs++
	return f
}

// ReadAt reads the file, and opens it if need be.
func (f *file) ReadAt(p []byte, offset int64) (int, error) {
	s := f.set
	for {
		pass := s.gate.Enter()
		if open := f.open.Load(); open != nil {
			n, err := open.readAt(p, offset)
			s.gate.Exit(pass)
			s.pages().Meter().Add(meter.ReadBytes, int64(n))
			return n, err
		}
		s.gate.Exit(pass)
		if err := f.reopen(); err != nil {
			return 0, err
		}
	}
}

func (f *openFile) readAt(p []byte, offset int64) (int, error) {
	if f.mapping != nil {
		if n, err := f.mapping.ReadAt(p, offset); err == nil {
			return n, nil
		}
	}
	return f.file.ReadAt(p, offset)
}

func (f *file) reopen() error {
	s := f.set
	s.handles.Lock()
	defer s.handles.Unlock()
	if f.open.Load() != nil {
		return nil
	}
	s.mu.Lock()
	closed, mapping := s.closed, s.mapping()
	s.mu.Unlock()
	if closed {
		return ErrClosed
	}
	s.closeFiles(s.unlinkFiles(len(s.open) + 1 - s.limits.OpenFiles))
	handle, size, err := s.catalog.Open(f.name)
	if err != nil {
		return err
	}
	open := &openFile{file: handle}
	if mapping && size <= s.limits.MapBytes {
		if m, err := handle.Map(0, int(size), false); err == nil {
			open.mapping = m
		}
	}
	f.open.Store(open)
	s.open[f] = true
	return nil
}

// unlinkFiles takes n open files, at random. It needs s.handles.
func (s *Set) unlinkFiles(n int) (files []*openFile) {
	for f := range s.open {
		if len(files) >= n {
			break
		}
		files = s.unlinkFile(f, files)
	}
	return files
}

func (s *Set) unlinkFile(f *file, files []*openFile) []*openFile {
	if open := f.open.Swap(nil); open != nil {
		delete(s.open, f)
		files = append(files, open)
	}
	return files
}

// closeFiles needs s.handles, and not s.mu, since it waits for reads. It ignores
// errors, since the files were only read.
func (s *Set) closeFiles(files []*openFile) {
	if len(files) > 0 {
		s.gate.Wait()
	}
	for _, f := range files {
		if f.mapping != nil {
			_ = f.mapping.Close()
		}
		_ = f.file.Close()
	}
}

// WithFile opens a table's file, apart from any Set, for the length of a call.
func WithFile(dir catalog.Dir, t *manifest.Table, use func(sstable.Table) error) error {
	name := catalog.Table.Name(t.Number)
	file, size, err := dir.Open(name)
	if err != nil {
		return err
	}
	defer func() { _ = file.Close() }() // it is only read
	return use(sstable.Table{File: file, Size: size, Name: dir.Join(name), ID: t.ID, Seq: loadSeq(t)})
}

// ValueFile returns a value file that is read through r.
func ValueFile(dir catalog.Dir, f manifest.File, r io.ReaderAt) *values.File {
	src := wire.Source{Name: dir.Join(catalog.Values.Name(f.Number)), File: r}
	return &values.File{File: frame.File{Source: src, ID: f.ID, Size: f.Size}, Number: f.Number}
}
