package runwriter

import (
	"maps"
	"slices"

	"github.com/varve/varve/internal/base/spare"
	"github.com/varve/varve/internal/format/catalog"
	"github.com/varve/varve/internal/format/values"
	"github.com/varve/varve/internal/frame"
	"github.com/varve/varve/kv"
	"github.com/varve/varve/manifest"
)

// idleValueWriters holds the writers of finished value files. Without it every flush would
// grow a new buffer, and with a small budget leave more garbage than it has data.
var idleValueWriters spare.List[values.Writer]

// A valueWriter is the part of a runWriter that does value separation: it stores large
// values in value files, and leaves pointers to them in the table.
type valueWriter struct {
	valueFile outputFile
	values    *values.Writer // of valueFile
	entry     kv.Entry       // what separateValue last returned, reused to spare an allocation

	// What the current table points to:
	pointed      map[uint64]*manifest.ValueFile
	pointedBytes int64
	largest      int64
}

// separateValue returns e as a pointer, which is valid until the next call, and the stored
// size of its value. It writes the value only if that is not in a value file yet, or is in
// one that is being evacuated.
func (w *runWriter) separateValue(e *kv.Entry) (_ *kv.Entry, stored int64, err error) {
	var p values.Pointer
	var from *values.File
	if e.Kind.IsPointer() {
		p = values.PointerOf(e)
		if from, err = w.Values(p.File); err != nil {
			return nil, 0, err
		}
		if !w.Evacuate[p.File] {
			w.countPointer(manifest.File{Number: from.Number, ID: from.ID, Size: from.Size}, p)
			return e, p.Stored, nil
		}
	}
	if err := w.ensureValueFile(max(int64(len(e.Value)), p.Stored)); err != nil {
		return nil, 0, err
	}
	if from == nil {
		p, err = w.values.Add(e.Payload())
	} else {
		p, err = w.values.Copy(from, p)
		if err == nil && w.Copied != nil {
			err = w.Copied(p.Stored)
		}
	}
	w.countPointer(w.valueFile.File, p)
	kind := kv.Pointer
	value := w.entry.Value[:0]
	if e.Kind.Expires() {
		kind = kv.ExpiringPointer
		value = kv.AppendExpiry(value, e.Expiry())
	}
	w.entry = kv.Entry{Key: e.Key, Value: p.Append(value), Seq: e.Seq, Kind: kind}
	return &w.entry, p.Stored, err
}

// countPointer records that the current table points to p, which is in f.
func (w *valueWriter) countPointer(f manifest.File, p values.Pointer) {
	if w.pointed == nil {
		w.pointed = map[uint64]*manifest.ValueFile{}
	}
	use := w.pointed[f.Number]
	if use == nil {
		use = &manifest.ValueFile{File: f}
		w.pointed[f.Number] = use
	}
	use.LiveBytes += p.Stored
	w.pointedBytes += p.Stored
	w.largest = max(w.largest, p.Stored)
}

// ensureValueFile makes sure that a value file is open with room for size bytes. A huge
// value thus gets a file to itself, and is never copied for the sake of its neighbours.
func (w *runWriter) ensureValueFile(size int64) error {
	if w.valueFile.handle != nil && w.values.Size()+size <= w.ValueFileBytes {
		return nil
	}
	if err := w.finishValueFile(); err != nil {
		return err
	}
	err := w.create(&w.valueFile, catalog.Values)
	w.values = idleValueWriters.Get()
	if w.values == nil {
		w.values = new(values.Writer)
	}
	w.values.Reset(&w.valueFile, w.valueFile.Number, w.valueFile.ID, frame.Codec(w.Compression))
	return err
}

func (w *runWriter) finishValueFile() error {
	if w.valueFile.handle == nil {
		return nil
	}
	err := w.finish(&w.valueFile, w.values.Finish())
	idleValueWriters.Put(w.values)
	w.values = nil
	// The file's size was not yet known when the pointers into it were counted.
	w.pointed[w.valueFile.Number].File = w.valueFile.File
	return err
}

// takePointed returns the value files that the current table points into, by number, and
// the size of its largest value. It resets the counts for the next table.
func (w *valueWriter) takePointed() (files []manifest.ValueFile, largest int64) {
	for _, number := range slices.Sorted(maps.Keys(w.pointed)) {
		files = append(files, *w.pointed[number])
	}
	largest = w.largest
	w.pointed = nil
	w.pointedBytes = 0
	w.largest = 0
	return files, largest
}
