package manifest

import (
	"fmt"
	"io"

	"github.com/varve/varve/internal/base/offheap"
	"github.com/varve/varve/internal/wire"
	"github.com/varve/varve/kv"
)

var format = wire.ManifestFormat

// A fileHeader starts a manifest. The rest of the file is one record.
type fileHeader struct {
	id             uint64
	recordBytes    uint64
	recordChecksum uint64 // a CRC-32C, in the low half
}

func (h fileHeader) append(dst []byte) []byte {
	return format.AppendHeader(dst, wire.Header{ID: h.id, Fields: [2]uint64{h.recordBytes, h.recordChecksum}})
}

func readFileHeader(src wire.Source) (fileHeader, error) {
	h, err := format.ReadHeader(src, 0)
	return fileHeader{id: h.ID, recordBytes: h.Fields[0], recordChecksum: h.Fields[1]}, err
}

// maxBytes is the size of the largest manifest. Write refuses a larger one,
// because Read takes it for damage.
const maxBytes = 1 << 30

// maxHeapRecordBytes is the largest record that Read buffers on the Go heap. A larger
// buffer is returned to the system at once. As garbage, it would double the memory that
// opening a store with long keys takes, until the next collection.
const maxHeapRecordBytes = 256 << 10

// These are the tags of the manifest's fields. The value of each but the first is a
// file record, so that files can gain attributes.
const (
	tagCounters = 1
	tagLog      = 2
	tagTable    = 3
	tagValues   = 4
)

// These are the tags of the fields of a file record.
const (
	tagFile         = 1
	tagSummary      = 2
	tagGarbage      = 3
	tagPointers     = 4
	tagIngestRecord = 5
)

// Read decodes a manifest of the given size. The name is for errors.
func Read(f io.ReaderAt, size int64, name string) (*Version, error) {
	src := wire.Source{Name: name, File: f}
	header, err := readFileHeader(src)
	if err != nil {
		return nil, err
	}
	if size > maxBytes || size < wire.HeaderBytes || header.recordBytes != uint64(size-wire.HeaderBytes) {
		return nil, src.Corrupt(size, "the file has the wrong length")
	}
	if header.recordBytes <= maxHeapRecordBytes {
		return readRecord(src, header, make([]byte, header.recordBytes))
	}
	region, err := offheap.New(int64(header.recordBytes))
	if err != nil {
		return nil, err
	}
	defer region.Free()
	return readRecord(src, header, region.Bytes)
}

// readRecord reads the record into a buffer of its size, and decodes it. The buffer may
// be unmapped afterwards, so neither the version nor an error may point into it.
func readRecord(src wire.Source, header fileHeader, record []byte) (*Version, error) {
	if err := src.ReadFull(record, wire.HeaderBytes); err != nil {
		return nil, err
	}
	if header.recordChecksum != uint64(wire.Checksum(wire.Place(header.id, wire.HeaderBytes), record)) {
		return nil, src.Corrupt(wire.HeaderBytes, "checksum mismatch")
	}
	d := decoder{values: map[uint64]File{}}
	d.fields(record, d.versionField)
	switch {
	case d.unknown != "":
		return nil, src.Newer(d.unknown)
	case d.failed || d.version.FlushedSeq > kv.MaxSeq:
		return nil, src.Corrupt(wire.HeaderBytes, "malformed record")
	}
	if err := d.version.check(); err != nil {
		return nil, src.Corrupt(wire.HeaderBytes, err.Error())
	}
	return &d.version, nil
}

// A decoder builds a Version from a record. It carries on after a malformed field,
// because an unknown tag further on would show that the file is newer, and not damaged.
type decoder struct {
	version Version
	values  map[uint64]File // value files by number; they come before the tables
	failed  bool
	unknown string // names a field that this version does not know
}

// fields gives each field of a record to take, which reports whether it knows
// the tag.
func (d *decoder) fields(record []byte, take func(tag uint64, value *wire.Decoder) bool) {
	fields := wire.Decoder{Rest: record}
	for f := range fields.Fields {
		value := wire.Decoder{Rest: f.Value}
		if !take(f.Tag, &value) {
			d.unknown = fmt.Sprintf("field %d", f.Tag)
		}
		d.failed = d.failed || value.Failed
	}
	d.failed = d.failed || fields.Failed
}

// versionField decodes a top-level field, and reports whether it knows the tag.
func (d *decoder) versionField(tag uint64, value *wire.Decoder) bool {
	v := &d.version
	switch tag {
	case tagCounters:
		v.NextNumber = uint64(value.Size())
		v.FlushedSeq = value.Uvarint()
	case tagLog:
		t, _ := d.file(value.Rest)
		v.Logs = append(v.Logs, t.File)
	case tagValues:
		t, _ := d.file(value.Rest)
		d.values[t.Number] = t.File
	case tagTable:
		t, level := d.file(value.Rest)
		switch {
		case t.MaxSeq == 0 || level >= Levels:
			d.failed = true
		case level == 0:
			v.Level0 = append(v.Level0, t)
		default:
			v.Deeper[level] = append(v.Deeper[level], t)
		}
	default:
		return false
	}
	return true
}

// file decodes a file record. For a log or a value file, only t.File matters.
func (d *decoder) file(record []byte) (t *Table, level uint64) {
	t = new(Table)
	d.fields(record, func(tag uint64, value *wire.Decoder) bool {
		switch tag {
		case tagFile:
			t.File = File{Number: value.Uvarint(), ID: value.Uvarint(), Size: value.Size()}
		case tagSummary:
			level = value.Uvarint()
			t.Properties = value.Properties()
		case tagGarbage:
			t.Garbage = Garbage{DeadBytes: value.Size(), HiddenBytes: value.Size()}
			for n := value.Uvarint(); n > 0 && !value.Failed; n-- {
				t.Expiring = append(t.Expiring, Expiry{At: int64(value.Uvarint()), Bytes: value.Size()})
			}
		case tagPointers:
			t.LargestValue = value.Size()
			for n := value.Uvarint(); n > 0 && !value.Failed; n-- {
				t.Values = append(t.Values, ValueFile{d.values[value.Uvarint()], value.Size()})
			}
		case tagIngestRecord:
			t.Receipt = File{Number: value.Uvarint(), ID: value.Uvarint(), Size: value.Size()}
			value.Failed = value.Failed || t.Receipt.ID == 0
		default:
			return false
		}
		return true
	})
	return t, level
}
