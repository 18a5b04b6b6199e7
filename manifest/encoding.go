package manifest

import (
	"fmt"
	"io"

	"github.com/varve/varve/internal/wire"
	"github.com/varve/varve/kv"
)

// The stamp's A is the length of the record that follows, and B its checksum.
var format = wire.Format{Magic: "varveMAN", Version: 1}

// MaxBytes is the limit on the size of a manifest.
const MaxBytes = 1 << 30

// Tags of the manifest's fields. A log or a table is a record in turn, so that
// files can gain attributes.
const (
	tagCounters = 1
	tagLog      = 2
	tagTable    = 3

	tagFile    = 1
	tagEntries = 2
)

func appendFile(dst []byte, f File) []byte {
	return wire.AppendField(dst, tagFile, wire.AppendUvarints(nil, f.Number, f.ID, uint64(f.Size)))
}

// Encode returns the bytes of a manifest that holds v.
func (v *Version) Encode() []byte {
	record := wire.AppendField(nil, tagCounters, wire.AppendUvarints(nil, v.NextNumber, v.FlushedSeq))
	for _, log := range v.Logs {
		record = wire.AppendField(record, tagLog, appendFile(nil, log))
	}
	for level, t := range v.Tables {
		entries := wire.AppendProperties([]byte{byte(level)}, t.Properties)
		record = wire.AppendField(record, tagTable, wire.AppendField(appendFile(nil, t.File), tagEntries, entries))
	}
	id := wire.NewID()
	sum := wire.Checksum(wire.Place(id, wire.StampBytes), record)
	return append(format.AppendStamp(nil, wire.Stamp{ID: id, A: uint64(len(record)), B: uint64(sum)}), record...)
}

// Read decodes a manifest of the given size. The name is for errors.
func Read(f io.ReaderAt, size int64, name string) (*Version, error) {
	src := wire.Source{Name: name, File: f}
	stamp, err := format.ReadStamp(src, 0, 0)
	if err != nil {
		return nil, err
	}
	if size > MaxBytes || size < wire.StampBytes || stamp.A != uint64(size-wire.StampBytes) {
		return nil, src.Corrupt(size, "the file has the wrong length")
	}
	record := make([]byte, stamp.A)
	if err := src.ReadFull(record, wire.StampBytes); err != nil {
		return nil, err
	}
	if stamp.B != uint64(wire.Checksum(wire.Place(stamp.ID, wire.StampBytes), record)) {
		return nil, src.Corrupt(wire.StampBytes, "checksum mismatch")
	}
	var d decoder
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
		if d.failed = d.failed || value.Failed; d.failed {
			break
		}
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
	case tagTable:
		switch t, level := d.file(value.Rest); {
		case t.Entries == 0 || level >= Levels:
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
		case tagEntries:
			level, t.Properties = value.Uvarint(), value.Properties()
		default:
			return false
		}
		return true
	})
	return t, level
}
