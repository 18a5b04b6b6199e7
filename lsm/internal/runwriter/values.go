package runwriter

import (
	"maps"
	"slices"

	"github.com/varve/varve/internal/format/catalog"
	"github.com/varve/varve/internal/format/frame"
	"github.com/varve/varve/internal/format/values"
	"github.com/varve/varve/kv"
	"github.com/varve/varve/manifest"
)

// A valueWriter is the part of a runWriter that keeps large values apart.
type valueWriter struct {
	valueFile newFile
	values    values.Writer
	entry     kv.Entry

	// What the current table points to:
	pointed      map[uint64]*manifest.ValueFile
	pointedBytes int64
	largest      int64
}

// separateValue returns e as a pointer, and the bytes that it points to. It stores a
// value that is not in a value file yet, or is in one that is being emptied.
func (w *runWriter) separateValue(e *kv.Entry) (_ *kv.Entry, stored int64, err error) {
	var p values.Pointer
	var from *values.File
	if e.Kind.IsPointer() {
		p = values.PointerOf(e)
		if from, err = w.Values(p.File); err != nil {
			return nil, 0, err
		}
		if !w.Evacuate[p.File] {
			w.point(manifest.File{Number: from.Number, ID: from.ID, Size: from.Size}, p)
			return e, p.Stored, nil
		}
	}
	if err := w.readyValueFile(max(int64(len(e.Value)), p.Stored)); err != nil {
		return nil, 0, err
	}
	if from == nil {
		p, err = w.values.Add(e.Payload())
	} else if p, err = w.values.Copy(from, p); err == nil && w.Copied != nil {
		err = w.Copied(p.Stored)
	}
	w.point(w.valueFile.File, p)
	kind, value := kv.Pointer, w.entry.Value[:0]
	if e.Kind.Expires() {
		kind, value = kv.ExpiringPointer, kv.AppendExpiry(value, e.Expiry())
	}
	w.entry = kv.Entry{Key: e.Key, Value: p.Append(value), Seq: e.Seq, Kind: kind}
	return &w.entry, p.Stored, err
}

func (w *valueWriter) point(f manifest.File, p values.Pointer) {
	if w.pointed == nil {
		w.pointed = map[uint64]*manifest.ValueFile{}
	}
	use := w.pointed[f.Number]
	if use == nil {
		use = &manifest.ValueFile{File: f}
		w.pointed[f.Number] = use
	}
	use.LiveBytes += p.Stored
	w.pointedBytes, w.largest = w.pointedBytes+p.Stored, max(w.largest, p.Stored)
}

// readyValueFile opens a file with room for a value. A huge one has a file to
// itself, and so is never copied for the sake of its neighbours.
func (w *runWriter) readyValueFile(size int64) error {
	if w.valueFile.handle != nil && w.values.Size()+size <= w.ValueFileBytes {
		return nil
	}
	if err := w.finishValueFile(); err != nil {
		return err
	}
	err := w.create(&w.valueFile, catalog.Values)
	w.values.Reset(&w.valueFile, w.valueFile.Number, w.valueFile.ID, frame.Codec(w.Compression))
	return err
}

func (w *runWriter) finishValueFile() error {
	if w.valueFile.handle == nil {
		return nil
	}
	err := w.finish(&w.valueFile, w.values.Finish())
	w.pointed[w.valueFile.Number].File = w.valueFile.File
	return err
}

func (w *valueWriter) takePointed() (files []manifest.ValueFile, largest int64) {
	for _, number := range slices.Sorted(maps.Keys(w.pointed)) {
		files = append(files, *w.pointed[number])
	}
	largest, w.pointed, w.pointedBytes, w.largest = w.largest, nil, 0, 0
	return files, largest
}
