package tables

import (
	"github.com/varve/varve/vfs"
)

// An openFile is closed only after it is unlinked from its Table and the set's
// gate has drained.
type openFile struct {
	file    vfs.File
	mapping vfs.Mapping // or nil
}

// ReadAt reads the table's file, and opens it if need be.
func (t *Table) ReadAt(p []byte, offset int64) (int, error) {
	gate := t.set.gate
	for {
		pass := gate.Enter()
		if f := t.file.Load(); f != nil {
			n, err := f.readAt(p, offset)
			gate.Exit(pass)
			return n, err
		}
		gate.Exit(pass)
		if err := t.openFile(); err != nil {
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

func (t *Table) openFile() error {
	s := t.set
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.closed {
		return ErrClosed
	}
	if t.file.Load() != nil {
		return nil
	}
	s.closeFiles(s.unlinkFiles(len(s.open) + 1 - s.limits.OpenFiles))
	file, size, err := s.catalog.Open(t.name())
	if err != nil {
		return err
	}
	f := &openFile{file: file}
	if s.mapping() && size <= s.limits.MapBytes {
		if m, err := file.Map(0, int(size), false); err == nil {
			f.mapping = m
		}
	}
	t.file.Store(f)
	s.open[t] = true
	return nil
}

// unlinkFiles takes n open files, at random, from their tables.
func (s *Set) unlinkFiles(n int) (files []*openFile) {
	for t := range s.open {
		if len(files) >= n {
			break
		}
		files = s.unlinkFile(t, files)
	}
	return files
}

func (s *Set) unlinkFile(t *Table, files []*openFile) []*openFile {
	if f := t.file.Swap(nil); f != nil {
		delete(s.open, t)
		files = append(files, f)
	}
	return files
}

// closeFiles ignores errors, since the files were only read.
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
