package catalog

import (
	"github.com/varve/varve/internal/wire"
	"github.com/varve/varve/manifest"
	"github.com/varve/varve/vfs"
)

// An ingestRecord is a file that consists of a header alone. The tables of a bulk load
// are written before its sequence number is known. So if the manifest is lost, only
// the ingest record says where they come in the order of commits.
type ingestRecord struct {
	loadID uint64 // also in the header and footer of each of the load's tables
	seq    uint64
}

func (r ingestRecord) encode() []byte {
	return wire.IngestRecordFormat.AppendHeader(nil, wire.Header{ID: r.loadID, Fields: [2]uint64{r.seq, 0}})
}

func readIngestRecord(src wire.Source, wantID uint64) (ingestRecord, error) {
	h, err := wire.IngestRecordFormat.ReadHeader(src, wantID)
	return ingestRecord{loadID: h.ID, seq: h.Fields[0]}, err
}

// WriteIngestRecord writes the ingest record of a load, and returns load with its size set.
func (d Dir) WriteIngestRecord(load manifest.File, seq uint64) (manifest.File, error) {
	load.Size = wire.HeaderBytes
	return load, d.WriteFile(IngestRecord.Name(load.Number), func(f vfs.File) error {
		_, err := f.WriteAt(ingestRecord{loadID: load.ID, seq: seq}.encode(), 0)
		return err
	})
}

// ReadIngestRecord reads the ingest record with load's number, and returns its
// description and its sequence number. Unless load.ID is zero, the file must have that
// id.
func (d Dir) ReadIngestRecord(load manifest.File) (manifest.File, uint64, error) {
	name := IngestRecord.Name(load.Number)
	f, size, err := d.Open(name)
	if err != nil {
		return load, 0, err
	}
	defer func() { _ = f.Close() }() // It is only read.
	record, err := readIngestRecord(wire.Source{Name: d.Join(name), File: f}, load.ID)
	return manifest.File{Number: load.Number, ID: record.loadID, Size: size}, record.seq, err
}
