package runwriter

import (
	"bytes"
	"errors"
	"slices"
	"sync"

	"github.com/varve/varve/compaction"
	"github.com/varve/varve/internal/format/catalog"
	"github.com/varve/varve/internal/format/values"
	"github.com/varve/varve/kv"
	"github.com/varve/varve/lsm/internal/garbage"
	"github.com/varve/varve/manifest"
	"github.com/varve/varve/sstable"
	"github.com/varve/varve/vfs"
)

// An Output says how to write new tables and value files.
type Output struct {
	Catalog     *catalog.Catalog
	Compression sstable.Compression
	// A table ends after the key with which it reaches either of these. The
	// second bounds the memory for its filter.
	TableBytes     int64
	TableKeys      int
	ValueFileBytes int64
	// MaxTableBytes, unless zero, lets tables of long keys grow past TableBytes, up
	// to this size. See TableBytesForBounds.
	MaxTableBytes int64
	// OneTable overrides all the limits on a table's size.
	OneTable bool
	// Scratch tables are read through once and deleted, so they take the fast codec,
	// and are neither filtered nor synced. Their value files are as any others.
	Scratch bool
	Load    uint64 // as for sstable.WriterOptions

	// Values finds the files that the source points into.
	Values func(number uint64) (*values.File, error)
	// Evacuate has the files whose values are to be copied, and Copied, if set,
	// is told of each. An error from it ends the writing.
	Evacuate map[uint64]bool
	Copied   func(bytes int64) error
	// Older, if set, makes an estimator of what lies under the output.
	Older func() *garbage.Estimator
}

// Written is a run of new tables.
type Written struct {
	manifest.Run
	Names []string // of the files made for it
	Size  int64    // of those
}

// Write writes a run of synced tables from what source gives, or leaves no file.
func (o Output) Write(source func(compaction.Sink) error) (Written, error) {
	w := runWriter{Output: o}
	if o.Older != nil {
		w.estimator = o.Older()
	}
	finished := false
	defer func() { // also when a user's file system panics
		if !finished {
			w.file.abandon()
			w.valueFile.abandon()
			o.Catalog.Discard(w.Names...)
		}
	}()
	if err := source(&w); err != nil {
		return Written{}, err
	}
	if err := w.finishTable(nil); err != nil {
		return Written{}, err
	}
	finished = true
	return w.Written, nil
}

// A newFile is a file being written. The zero one is none.
type newFile struct {
	manifest.File
	handle  vfs.File
	scratch bool
}

// Write appends to the file. It starts the disk on each piece at once where it
// can: a sync of a whole table would hold up the log's, and the writers.
func (f *newFile) Write(p []byte) (int, error) {
	n, err := f.handle.WriteAt(p, f.Size)
	if h, ok := f.handle.(interface{ StartWriteback(offset, length int64) }); ok && !f.scratch {
		h.StartWriteback(f.Size, int64(n))
	}
	f.Size += int64(n)
	return n, err
}

func (f *newFile) abandon() {
	if f.handle != nil {
		_ = f.handle.Close() // it is about to be removed
	}
}

// spentWriters have buffers for later tables to take over, which spares page faults.
var spentWriters sync.Pool

// A runWriter is a compaction.Sink.
type runWriter struct {
	Output
	Written
	estimator *garbage.Estimator

	// The table being written:
	file  newFile
	table *sstable.Writer
	keys  int
	tally garbage.Tally
	valueWriter

	// The last fragment is held back, to be joined to the next or cut with the table.
	open kv.Fragment
	last []byte // the highest key, or start of a fragment, so far
}

func (w *runWriter) create(f *newFile, kind catalog.Kind) (err error) {
	*f = newFile{File: w.Catalog.NewFile(), scratch: w.Scratch && kind == catalog.Table}
	if f.handle, err = w.Catalog.FS.Create(w.Catalog.Join(kind.Name(f.Number))); err != nil {
		f.handle = nil
		return err
	}
	w.Names = append(w.Names, kind.Name(f.Number))
	return nil
}

// finish syncs and closes a file, whose last write had the given result.
func (w *runWriter) finish(f *newFile, err error) error {
	if err == nil && !f.scratch {
		err = f.handle.Sync()
	}
	err, f.handle = errors.Join(err, f.handle.Close()), nil
	w.Size += f.Size
	return err
}

// TableBytesForBounds returns how large a table should be whose first and last keys
// have the given length together. Those keys stay in memory, and are written again
// with each manifest, so a store with long keys needs few tables.
func TableBytesForBounds(boundBytes int64) int64 { return 128 * boundBytes }

// full reports whether the table should end after its last key.
func (w *runWriter) full() bool {
	const valueFilesPerTable, minIndexBytes = 16, 2 << 20
	size := w.table.Size()
	switch {
	case w.OneTable:
		return false
	case w.keys >= w.TableKeys, w.table.IndexBytes() > max(16*int64(w.TableKeys), minIndexBytes):
		return true // the writer holds its filter and its index in memory
	case w.pointedBytes >= valueFilesPerTable*w.ValueFileBytes:
		return true
	}
	return size >= w.TableBytes && size >= min(TableBytesForBounds(2*int64(len(w.last))), w.MaxTableBytes)
}

// reach makes sure that there is a table to take what starts at key.
func (w *runWriter) reach(key []byte) error {
	if w.table != nil && w.full() && len(w.last) <= kv.MaxKeyBytes && !bytes.Equal(key, w.last) {
		if err := w.finishTable(kv.After(w.last)); err != nil {
			return err
		}
	}
	if w.last = append(w.last[:0], key...); w.table != nil {
		return nil
	}
	if err := w.create(&w.file, catalog.Table); err != nil {
		return err
	}
	spent, _ := spentWriters.Get().(*sstable.Writer)
	opts := sstable.WriterOptions{ID: w.file.ID, Compression: w.Compression, LoadID: w.Load, Reuse: spent}
	if w.Scratch {
		opts.Compression, opts.Unfiltered = sstable.S2, true
	}
	w.table = sstable.NewWriter(&w.file, opts)
	w.keys, w.tally = 0, garbage.NewTally(w.estimator, w.table)
	return nil
}

func (w *runWriter) Add(e *kv.Entry, newKey bool) (err error) {
	if newKey {
		if err := w.reach(e.Key); err != nil {
			return err
		}
		w.keys++
	}
	var apart int64
	if e.Kind.IsPointer() || len(e.Value) >= values.MinBytes {
		if e, apart, err = w.separateValue(e); err != nil {
			return err
		}
	}
	w.tally.Add(e, apart, newKey, w.deletedAt(e))
	return w.table.Add(e)
}

// deletedAt returns the sequence number of the first range delete that covers e, or zero.
func (w *runWriter) deletedAt(e *kv.Entry) uint64 {
	for _, seq := range slices.Backward(w.open.Seqs) {
		if seq > e.Seq && kv.Below(e.Key, w.open.End) {
			return seq
		}
	}
	return 0
}

func (w *runWriter) AddFragment(f kv.Fragment) error {
	if slices.Equal(f.Seqs, w.open.Seqs) && bytes.Equal(f.Start, w.open.End) {
		w.open.End = bytes.Clone(f.End)
		return nil
	}
	err := w.reach(f.Start)
	w.keys += 4 // a fragment is held in memory until the table ends
	if err == nil {
		err = w.closeFragment(nil)
	}
	w.open = kv.Fragment{Start: bytes.Clone(f.Start), End: bytes.Clone(f.End), Seqs: slices.Clone(f.Seqs)}
	return err
}

// closeFragment writes the part of the open fragment that is before end.
func (w *runWriter) closeFragment(end []byte) error {
	f := w.open
	switch {
	case len(f.Seqs) == 0:
		return nil
	case end != nil && bytes.Compare(end, f.End) < 0:
		f.End, w.open.Start = end, end
	default:
		w.open.Seqs = nil
	}
	w.tally.AddFragment(f)
	return w.table.AddFragment(f)
}

// finishTable ends the table, if any, before end. Its value files are finished
// first, so a table that is whole never points into one that is not.
func (w *runWriter) finishTable(end []byte) error {
	if w.table == nil {
		return nil
	}
	if err := errors.Join(w.closeFragment(end), w.finishValueFile()); err != nil {
		return err
	}
	props, err := w.table.Finish()
	err = w.finish(&w.file, err)
	t := &manifest.Table{File: w.file.File, Properties: props}
	w.tally.Finish(t)
	t.Values, t.LargestValue = w.takePointed()
	spentWriters.Put(w.table)
	w.Run, w.table = append(w.Run, t), nil
	return err
}
