package catalog

import (
	"github.com/varve/varve/internal/format/wire"
	"github.com/varve/varve/manifest"
	"github.com/varve/varve/vfs"
)

// A receipt is one stamp: the id of a bulk load and, as A, its sequence number.
// The load's tables are written before that is known, so without the manifest
// only the receipt says where they come in the order of commits.
var receiptFormat = wire.IngestRecordFormat

// WriteIngestRecord makes the receipt of a load, and returns it with its size.
func (d Dir) WriteIngestRecord(load manifest.File, seq uint64) (manifest.File, error) {
	load.Size = wire.StampBytes
	return load, d.WriteFile(IngestRecord.Name(load.Number), func(f vfs.File) error {
		_, err := f.WriteAt(receiptFormat.AppendStamp(nil, wire.Stamp{ID: load.ID, A: seq}), 0)
		return err
	})
}

// ReadIngestRecord returns a receipt, which must have the given id unless that is
// zero, and its sequence number.
func (d Dir) ReadIngestRecord(load manifest.File) (manifest.File, uint64, error) {
	name := IngestRecord.Name(load.Number)
	f, size, err := d.Open(name)
	if err != nil {
		return load, 0, err
	}
	defer func() { _ = f.Close() }() // it is only read
	stamp, err := receiptFormat.ReadStamp(wire.Source{Name: d.Join(name), File: f}, 0, load.ID)
	return manifest.File{Number: load.Number, ID: stamp.ID, Size: size}, stamp.A, err
}
