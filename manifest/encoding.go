package manifest

import (
	"fmt"
	"io"

	"github.com/varve/varve/internal/format/wire"
	"github.com/varve/varve/kv"
)

// A manifest is a header (a wire.Stamp) and one record. The header's A is the
// length of the record, and its B is the record's checksum.
var format = wire.ManifestFormat

// maxBytes is the size of the largest manifest. Write refuses a larger one,
// because Read takes it for damage.
const maxBytes = 1 << 30

// Tags of the manifest's fields. Each file is a record in turn, so that
// files can gain attributes.
const (
	tagCounters = 1
	tagLog      = 2
	tagTable    = 3
	tagValues   = 4

	tagFile     = 1
	tagSummary  = 2
	tagGarbage  = 3
	tagPointers = 4
	tagReceipt  = 5
)

// Read decodes a manifest of the given size. The name is for errors.
func Read(f io.ReaderAt, size int64, name string) (*Version, error) {
	src := wire.Source{Name: name, File: f}
	stamp, err := format.ReadStamp(src, 0, 0)
	if err != nil {
		return nil, err
	}
	if size > maxBytes || size < wire.StampBytes || stamp.A != uint64(size-wire.StampBytes) {
		return nil, src.Corrupt(size, "the file has the wrong length")
	}
	record := make([]byte, stamp.A)
	if err := src.ReadFull(record, wire.StampBytes); err != nil {
		return nil, err
	}
	if stamp.B != uint64(wire.Checksum(wire.Place(stamp.ID, wire.StampBytes), record)) {
		return nil, src.Corrupt(wire.StampBytes, "checksum mismatch")
	}
	d := decoder{values: map[uint64]File{}}
	d.fields(record, d.versionField)
	switch {
	case d.unknown != "":
		return nil, src.Newer(d.unknown)
	case d.failed || d.version.FlushedSeq > kv.MaxSeq:
		return nil, src.Corrupt(wire.StampBytes, "malformed record")
	}
	if err := d.version.check(); err != nil {
		return nil, src.Corrupt(wire.StampBytes, err.Error())
	}
	return &d.version, nil
}

type decoder struct {
	version Version
	values  map[uint64]File // they come before the tables
	failed  bool
	unknown string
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
		d.failed = d.failed || value.Failed // a later tag may yet show that it is only newer
	}
	d.failed = d.failed || fields.Failed
}

func (d *decoder) versionField(tag uint64, value *wire.Decoder) bool {
	v := &d.version
	switch tag {
	case tagCounters:
		v.NextNumber, v.FlushedSeq = uint64(value.Size()), value.Uvarint()
	case tagLog:
		t, _ := d.file(value.Rest)
		v.Logs = append(v.Logs, t.File)
	case tagValues:
		t, _ := d.file(value.Rest)
		d.values[t.Number] = t.File
	case tagTable:
		switch t, level := d.file(value.Rest); {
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

func (d *decoder) file(record []byte) (t *Table, level uint64) {
	t = new(Table)
	d.fields(record, func(tag uint64, value *wire.Decoder) bool {
		switch tag {
		case tagFile:
			t.File = File{Number: value.Uvarint(), ID: value.Uvarint(), Size: value.Size()}
		case tagSummary:
			level, t.Properties = value.Uvarint(), value.Properties()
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
		case tagReceipt:
			t.Receipt = File{Number: value.Uvarint(), ID: value.Uvarint(), Size: value.Size()}
			value.Failed = value.Failed || t.Receipt.ID == 0
		default:
			return false
		}
		return true
	})
	return t, level
}
