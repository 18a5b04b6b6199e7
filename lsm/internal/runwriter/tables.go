package runwriter

import (
	"bytes"
	"errors"
	"slices"

	"github.com/varve/varve/internal/base/spare"
	"github.com/varve/varve/internal/format/catalog"
	"github.com/varve/varve/internal/format/values"
	"github.com/varve/varve/kv"
	"github.com/varve/varve/lsm/internal/garbage"
	"github.com/varve/varve/manifest"
	"github.com/varve/varve/sstable"
)

// keysPerFragment is how many keys a fragment counts as towards TableKeys. Like a key's
// hash for the filter, it is held in memory until the table ends.
const keysPerFragment = 4

// idleWriters holds finished table writers. A new table takes over the buffers of one,
// which spares the page faults of fresh memory.
var idleWriters spare.List[sstable.Writer]

// A runWriter is the compaction.Sink behind Output.Write. It keeps these invariants:
//
//   - All the versions of a key are in one table, since the tables of a run share no key.
//   - For the same reason, a fragment of range deletes that crosses the end of a table is
//     cut there, and the rest of it goes to the next table.
//   - A new value file belongs to one table, and is finished before that table is.
type runWriter struct {
	Output
	Written
	estimator *garbage.Estimator

	// The table being written:
	file  outputFile
	table *sstable.Writer
	keys  int
	tally garbage.Tally
	valueWriter

	// pending is the latest fragment, unless it has no Seqs. It is held back so that it can
	// be joined to the next one, or cut where the table ends.
	pending kv.Fragment
	lastKey []byte // the highest key, or start of a fragment, so far
}

// full reports whether the table should end after its last key.
func (w *runWriter) full() bool {
	const valueFilesPerTable, indexBytesPerKey, minIndexBytes = 16, 16, 2 << 20
	size := w.table.Size()
	switch {
	case w.OneTable:
		return false
	case w.keys >= w.TableKeys, w.table.IndexBytes() > max(indexBytesPerKey*int64(w.TableKeys), minIndexBytes):
		// The writer holds the table's filter and its index in memory.
		return true
	case w.pointedBytes >= valueFilesPerTable*w.ValueFileBytes:
		// A table of pointers is small, but a compaction of it may copy all its values.
		return true
	}
	return size >= w.TableBytes && size >= min(TableBytesForBounds(2*int64(len(w.lastKey))), w.MaxTableBytes)
}

// mayEndBefore reports whether the table may end between its last key and key. It may not
// if the two are equal, as when a fragment starts at the key of an entry. Nor may it if
// the last key is the start of a fragment that is longer than any key, since the bound
// just after that could not be stored.
func (w *runWriter) mayEndBefore(key []byte) bool {
	return len(w.lastKey) <= kv.MaxKeyBytes && !bytes.Equal(key, w.lastKey)
}

// ensureTable makes sure that there is a table to take a new key or a fragment that starts
// at key. It is the only place where a full table is ended.
func (w *runWriter) ensureTable(key []byte) error {
	if w.table != nil && w.full() && w.mayEndBefore(key) {
		if err := w.finishTable(kv.After(w.lastKey)); err != nil {
			return err
		}
	}
	w.lastKey = append(w.lastKey[:0], key...)
	if w.table != nil {
		return nil
	}
	if err := w.create(&w.file, catalog.Table); err != nil {
		return err
	}
	opts := sstable.WriterOptions{ID: w.file.ID, Compression: w.Compression, LoadID: w.Load, Reuse: idleWriters.Get()}
	if w.Scratch {
		opts.Compression = sstable.S2
		opts.Unfiltered = true
	}
	w.table = sstable.NewWriter(&w.file, opts)
	w.keys = 0
	w.tally = garbage.NewTally(w.estimator, w.table)
	return nil
}

// Add implements compaction.Sink.
func (w *runWriter) Add(e *kv.Entry, newKey bool) (err error) {
	if newKey {
		if err := w.ensureTable(e.Key); err != nil {
			return err
		}
		w.keys++
	}
	var separatedBytes int64
	if e.Kind.IsPointer() || len(e.Value) >= values.MinBytes {
		e, separatedBytes, err = w.separateValue(e)
		if err != nil {
			return err
		}
	}
	w.tally.Add(e, separatedBytes, newKey, w.deletedAt(e))
	return w.table.Add(e)
}

// deletedAt returns the sequence number of the oldest range delete in the output that
// hides e, or zero.
func (w *runWriter) deletedAt(e *kv.Entry) uint64 {
	for _, seq := range slices.Backward(w.pending.Seqs) {
		if seq > e.Seq && kv.Below(e.Key, w.pending.End) {
			return seq
		}
	}
	return 0
}

// AddFragment implements compaction.Sink.
func (w *runWriter) AddFragment(f kv.Fragment) error {
	if slices.Equal(f.Seqs, w.pending.Seqs) && bytes.Equal(f.Start, w.pending.End) {
		// The fragment continues the pending one, so the two are stored as one.
		w.pending.End = bytes.Clone(f.End)
		return nil
	}
	err := w.ensureTable(f.Start)
	w.keys += keysPerFragment
	if err == nil {
		err = w.flushFragment(nil)
	}
	w.pending = kv.Fragment{Start: bytes.Clone(f.Start), End: bytes.Clone(f.End), Seqs: slices.Clone(f.Seqs)}
	return err
}

// flushFragment writes the part of the pending fragment that is before end, and leaves the
// rest pending. A nil end is unbounded.
func (w *runWriter) flushFragment(end []byte) error {
	f := w.pending
	switch {
	case len(f.Seqs) == 0:
		return nil
	case end != nil && bytes.Compare(end, f.End) < 0:
		f.End = end
		w.pending.Start = end
	default:
		w.pending.Seqs = nil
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
	if err := errors.Join(w.flushFragment(end), w.finishValueFile()); err != nil {
		return err
	}
	props, err := w.table.Finish()
	err = w.finish(&w.file, err)
	t := &manifest.Table{File: w.file.File, Properties: props}
	w.tally.Finish(t)
	t.Values, t.LargestValue = w.takePointed()
	idleWriters.Put(w.table)
	w.table = nil
	w.Run = append(w.Run, t)
	return err
}
