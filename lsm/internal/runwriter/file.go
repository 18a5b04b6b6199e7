package runwriter

import (
	"errors"

	"github.com/varve/varve/internal/format/catalog"
	"github.com/varve/varve/manifest"
	"github.com/varve/varve/vfs"
)

// An outputFile is a table or a value file that is being written. Its handle is nil when
// there is none.
type outputFile struct {
	manifest.File
	handle  vfs.File
	scratch bool
}

// Write appends to the file. Where it can, it starts writeback of each piece at once.
// Otherwise the final sync would write the whole table, and hold up the syncs of the
// write-ahead log, for which commits wait.
func (f *outputFile) Write(p []byte) (int, error) {
	n, err := f.handle.WriteAt(p, f.Size)
	if h, ok := f.handle.(interface{ StartWriteback(offset, length int64) }); ok && !f.scratch {
		h.StartWriteback(f.Size, int64(n))
	}
	f.Size += int64(n)
	return n, err
}

// abandon closes the file, if it is open, so that it can be removed.
func (f *outputFile) abandon() {
	if f.handle != nil {
		_ = f.handle.Close()
	}
}

// create makes f a new file of the given kind, and records its name for the cleanup.
func (w *runWriter) create(f *outputFile, kind catalog.Kind) error {
	*f = outputFile{File: w.Catalog.NewFile(), scratch: w.Scratch && kind == catalog.Table}
	name := kind.Name(f.Number)
	handle, err := w.Catalog.FS.Create(w.Catalog.Join(name))
	if err != nil {
		return err
	}
	f.handle = handle
	w.Names = append(w.Names, name)
	return nil
}

// finish syncs and closes a file. err is the result of its last write, and if that failed
// the file is only closed.
func (w *runWriter) finish(f *outputFile, err error) error {
	if err == nil && !f.scratch {
		err = f.handle.Sync()
	}
	err = errors.Join(err, f.handle.Close())
	f.handle = nil
	w.Size += f.Size
	return err
}
