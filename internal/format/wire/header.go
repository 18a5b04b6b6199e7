package wire

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"

	"github.com/varve/varve/kv"
)

// StampBytes is the size of an encoded Stamp.
const StampBytes = 40

// A Stamp starts or ends every file. Its layout is the same in all format
// versions, so that a damaged version number is never taken for a newer one.
type Stamp struct {
	ID   uint64
	A, B uint64 // each format gives these its own meaning
}

// A Format is one version of one kind of file.
type Format struct {
	Magic   string // eight bytes
	Version uint32
}

// AppendStamp appends the encoding of s.
func (f Format) AppendStamp(dst []byte, s Stamp) []byte {
	start := len(dst)
	dst = append(dst, f.Magic...)
	dst = binary.LittleEndian.AppendUint32(dst, f.Version)
	for _, field := range [...]uint64{s.ID, s.A, s.B} {
		dst = binary.LittleEndian.AppendUint64(dst, field)
	}
	return binary.LittleEndian.AppendUint32(dst, Checksum(0, dst[start:]))
}

// ReadStamp reads the stamp at offset. Unless wantID is zero, the file must
// have that id.
func (f Format) ReadStamp(src Source, offset int64, wantID uint64) (Stamp, error) {
	var b [StampBytes]byte
	if offset < 0 {
		return Stamp{}, src.Corrupt(0, "the file is cut short")
	}
	if err := src.ReadFull(b[:], offset); err != nil {
		return Stamp{}, err
	}
	le := binary.LittleEndian
	s := Stamp{ID: le.Uint64(b[12:]), A: le.Uint64(b[20:]), B: le.Uint64(b[28:])}
	switch version := le.Uint32(b[8:]); {
	case string(b[:8]) != f.Magic:
		return Stamp{}, src.Corrupt(offset, "wrong magic number")
	case le.Uint32(b[36:]) != Checksum(0, b[:36]):
		return Stamp{}, src.Corrupt(offset, "checksum mismatch")
	case version > f.Version:
		return Stamp{}, src.Newer(fmt.Sprintf("format version %d", version))
	case wantID != 0 && s.ID != wantID:
		return Stamp{}, src.Corrupt(offset, "another file has taken its place")
	}
	return s, nil
}

// ReadEitherStamp reads a file's first stamp or, if that is damaged, its last.
func (f Format) ReadEitherStamp(src Source, size int64) (Stamp, error) {
	stamp, err := f.ReadStamp(src, 0, 0)
	if errors.Is(err, kv.ErrCorrupt) {
		return f.ReadStamp(src, size-StampBytes, 0)
	}
	return stamp, err
}

// ReportDamage gives report an error that is damage, and returns any other.
func ReportDamage(err error, report func(error)) error {
	if errors.Is(err, kv.ErrCorrupt) {
		report(err)
		return nil
	}
	return err
}

// A Source is a file being decoded. It puts the file's name on errors.
type Source struct {
	Name string
	File io.ReaderAt
}

// ReadFull fills p. A file too short for that is damaged.
func (s Source) ReadFull(p []byte, offset int64) error {
	n, err := s.File.ReadAt(p, offset)
	switch {
	case n == len(p):
		return nil
	case err == nil || errors.Is(err, io.EOF):
		return s.Corrupt(offset+int64(n), "the file is cut short")
	}
	return err
}

// Corrupt returns the error for damage at offset.
func (s Source) Corrupt(offset int64, reason string) error {
	return &kv.CorruptError{File: s.Name, Offset: offset, Reason: reason}
}

// Newer returns the error for an intact file that uses an unknown feature.
func (s Source) Newer(feature string) error {
	return fmt.Errorf("%w (%s has %s)", kv.ErrNewerFormat, s.Name, feature)
}

// The formats of a store's files, as this version writes them.
var (
	ManifestFormat     = Format{Magic: "varveMAN", Version: 1}
	LogFormat          = Format{Magic: "varveLOG", Version: 1}
	TableFormat        = Format{Magic: "varveSST", Version: 1}
	ValuesFormat       = Format{Magic: "varveVAL", Version: 1}
	IngestRecordFormat = Format{Magic: "varveRCT", Version: 1}
)
