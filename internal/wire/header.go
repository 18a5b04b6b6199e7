package wire

import (
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/varve/varve/kv"
)

// A Header starts every file. Tables and value files also end with a footer, which has
// the same layout, so that either one is enough to identify a damaged file:
//
//	magic | format version | file id | two fields | checksum
//
// The layout is the same in all format versions. A reader can therefore test the
// checksum first, and never takes a damaged version number for a newer one.
type Header struct {
	ID uint64
	// Fields belong to the format, whose package converts them to and from a struct
	// with named fields.
	Fields [2]uint64
	// Version is that of a file that has been read, which may be older than its Format.
	// AppendHeader ignores it.
	Version uint32
}

const (
	// HeaderBytes is the size of a file's header.
	HeaderBytes = 40
	// FooterBytes is the size of a file's footer.
	FooterBytes = HeaderBytes
)

// These are the offsets of the parts of a header that follow the magic number.
const (
	versionOffset  = 8
	idOffset       = 12
	fieldsOffset   = 20
	checksumOffset = 36
)

// A Format is one version of one kind of file.
type Format struct {
	Magic   string // eight bytes
	Version uint32
}

// The formats of a store's files, as this version writes them. It also reads all the
// earlier versions of each.
//
// The manifest's version announces the others: a release that raises any of them raises
// that too. An older release then refuses the store before it has changed anything.
var (
	ManifestFormat     = Format{Magic: "varveMAN", Version: 2}
	LogFormat          = Format{Magic: "varveLOG", Version: 2}
	TableFormat        = Format{Magic: "varveSST", Version: 1}
	ValuesFormat       = Format{Magic: "varveVAL", Version: 1}
	IngestRecordFormat = Format{Magic: "varveRCT", Version: 1}
)

// CheckpointManifestFormat is ManifestFormat for a checkpoint. That has no log, and the
// other files are still as version 1 has them. A cluster sends checkpoints to its members,
// and while it is being upgraded, those of the release before must be able to open them.
var CheckpointManifestFormat = Format{Magic: ManifestFormat.Magic, Version: 1}

// AppendHeader appends the encoding of h, which serves as a header or as a footer.
func (f Format) AppendHeader(dst []byte, h Header) []byte {
	start := len(dst)
	dst = append(dst, f.Magic...)
	dst = binary.LittleEndian.AppendUint32(dst, f.Version)
	for _, field := range [...]uint64{h.ID, h.Fields[0], h.Fields[1]} {
		dst = binary.LittleEndian.AppendUint64(dst, field)
	}
	return binary.LittleEndian.AppendUint32(dst, Checksum(0, dst[start:]))
}

// ReadHeader reads a file's header. Unless wantID is zero, the file must have that id.
func (f Format) ReadHeader(src Source, wantID uint64) (Header, error) {
	return f.readAt(src, 0, wantID)
}

// ReadFooter reads the footer of a file of the given size. Unless wantID is zero, the
// file must have that id.
func (f Format) ReadFooter(src Source, size int64, wantID uint64) (Header, error) {
	return f.readAt(src, size-FooterBytes, wantID)
}

// ReadHeaderOrFooter reads a file's header or, if that is damaged, its footer.
func (f Format) ReadHeaderOrFooter(src Source, size int64) (Header, error) {
	h, err := f.ReadHeader(src, 0)
	if errors.Is(err, kv.ErrCorrupt) {
		return f.ReadFooter(src, size, 0)
	}
	return h, err
}

func (f Format) readAt(src Source, offset int64, wantID uint64) (Header, error) {
	var b [HeaderBytes]byte
	if offset < 0 {
		return Header{}, src.Corrupt(0, "the file is cut short")
	}
	if err := src.ReadFull(b[:], offset); err != nil {
		return Header{}, err
	}
	le := binary.LittleEndian
	h := Header{
		ID:      le.Uint64(b[idOffset:]),
		Fields:  [2]uint64{le.Uint64(b[fieldsOffset:]), le.Uint64(b[fieldsOffset+8:])},
		Version: le.Uint32(b[versionOffset:]),
	}
	switch {
	case string(b[:versionOffset]) != f.Magic:
		return Header{}, src.Corrupt(offset, "wrong magic number")
	case le.Uint32(b[checksumOffset:]) != Checksum(0, b[:checksumOffset]):
		return Header{}, src.Corrupt(offset, "checksum mismatch")
	case h.Version > f.Version:
		return Header{}, src.Newer(fmt.Sprintf("format version %d", h.Version))
	case wantID != 0 && h.ID != wantID:
		return Header{}, src.Corrupt(offset, "another file has taken its place")
	}
	return h, nil
}
