package tables

import (
	"errors"

	"github.com/varve/varve/internal/catalog"
	"github.com/varve/varve/kv"
	"github.com/varve/varve/manifest"
	"github.com/varve/varve/sstable"
	"github.com/varve/varve/vfs"
)

// An Output says how to write new tables.
type Output struct {
	Catalog     *catalog.Catalog
	Compression sstable.Compression
	// A table ends at the first new key after it reaches either of these. The
	// second bounds the memory for its filter.
	TableBytes int64
	TableKeys  int
}

// A Source gives emit entries in order, and says which are the first of a key.
type Source func(emit func(e *kv.Entry, newKey bool) error) error

// Write writes a run of synced tables, or leaves no file.
func (o Output) Write(source Source) (manifest.Run, error) {
	w := runWriter{Output: o}
	err := source(w.add)
	if err == nil {
		err = w.finishTable()
	}
	if err != nil {
		if w.file != nil {
			_ = w.file.Close() // it is about to be removed
		}
		o.Discard(w.run)
		return nil, err
	}
	return w.run, nil
}

// Discard removes tables that did not make it into the manifest.
func (o Output) Discard(run manifest.Run) {
	var names []string
	for _, t := range run {
		names = append(names, catalog.Table.Name(t.Number))
	}
	o.Catalog.Discard(names...)
}

type runWriter struct {
	Output
	run manifest.Run
	// The last table of the run, while it is being written:
	file   vfs.File
	table  *sstable.Writer
	offset int64
	keys   int
}

func (w *runWriter) add(e *kv.Entry, newKey bool) error {
	if newKey {
		if w.file == nil || w.table.Size() >= w.TableBytes || w.keys >= w.TableKeys {
			if err := w.nextTable(); err != nil {
				return err
			}
		}
		w.keys++
	}
	return w.table.Add(e)
}

func (w *runWriter) nextTable() error {
	if err := w.finishTable(); err != nil {
		return err
	}
	t := &manifest.Table{File: w.Catalog.NewFile()}
	file, err := w.Catalog.FS.Create(w.Catalog.Join(catalog.Table.Name(t.Number)))
	if err != nil {
		return err
	}
	w.run, w.file, w.offset, w.keys = append(w.run, t), file, 0, 0
	w.table = sstable.NewWriter(w, sstable.WriterOptions{ID: t.ID, Compression: w.Compression})
	return nil
}

// Write appends to the file. It starts the disk on each piece at once where it
// can: a sync of a whole table would hold up the log's, and the writers.
func (w *runWriter) Write(p []byte) (int, error) {
	n, err := w.file.WriteAt(p, w.offset)
	if f, ok := w.file.(interface{ StartWriteback(offset, length int64) }); ok {
		f.StartWriteback(w.offset, int64(n))
	}
	w.offset += int64(n)
	return n, err
}

func (w *runWriter) finishTable() (err error) {
	if w.file == nil {
		return nil
	}
	t := w.run[len(w.run)-1]
	if t.Properties, err = w.table.Finish(); err == nil {
		t.Size, err = w.table.Size(), w.file.Sync()
	}
	err, w.file = errors.Join(err, w.file.Close()), nil
	return err
}
