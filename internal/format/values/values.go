// Package values writes and reads value files (blob files, in RocksDB's terms). They
// hold large values apart from their keys, so that compaction need not rewrite them.
//
//	header | frames | footer
//
// A value is cut into chunks, which go in consecutive frames, so that no buffer grows
// with the size of a value. A table holds a Pointer in place of the value.
package values

import (
	"errors"
	"sync/atomic"

	"github.com/varve/varve/internal/base/cache"
	"github.com/varve/varve/internal/frame"
	"github.com/varve/varve/internal/wire"
	"github.com/varve/varve/kv"
)

// MinBytes is the size from which a value goes to a value file.
const MinBytes = 1 << 10

// OverheadBytes is the size of a file less its values.
const OverheadBytes = wire.HeaderBytes + wire.FooterBytes

const (
	chunkBytes = 64 << 10  // the most of a value that one frame holds
	writeBytes = 256 << 10 // how much a Writer collects before it writes
)

var format = wire.ValuesFormat

// A fileHeader is the header or the footer of a value file.
type fileHeader struct {
	id     uint64
	number uint64
	size   int64 // of the whole file; zero in the header
}

func (h fileHeader) append(dst []byte) []byte {
	return format.AppendHeader(dst, wire.Header{ID: h.id, Fields: [2]uint64{h.number, uint64(h.size)}})
}

func decodeFileHeader(h wire.Header) fileHeader {
	return fileHeader{id: h.ID, number: h.Fields[0], size: int64(h.Fields[1])}
}

// A Pointer is the place of a value.
type Pointer struct {
	File           uint64 // by number
	Offset, Stored int64  // where its frames start, and their total length
	Size           int64  // of the value, once it is decoded
}

// Append appends the encoding of p.
func (p Pointer) Append(dst []byte) []byte {
	return wire.AppendUvarints(dst, p.File, uint64(p.Offset), uint64(p.Stored), uint64(p.Size))
}

// PointerOf decodes the pointer that e holds. If that is malformed it returns the zero
// Pointer, which fails when it is followed, because no store has a file zero.
func PointerOf(e *kv.Entry) Pointer {
	d := wire.Decoder{Rest: e.Payload()}
	p := Pointer{File: d.Uvarint(), Offset: d.Size(), Stored: d.Size(), Size: d.Size()}
	if d.Failed || p.Size > min(kv.MaxValueBytes, p.Stored/frame.HeaderBytes*chunkBytes) {
		return Pointer{}
	}
	return p
}

// A File is a value file to read, for any number of goroutines.
type File struct {
	frame.File
	Number  uint64
	checked atomic.Bool  // checkFormat has passed
	cache   *cache.Cache // or nil
	firstID uint64       // of the file's pages in cache
}

// Identify returns the id and the number of a file, from its header or its footer.
func Identify(src wire.Source, size int64) (id, number uint64, err error) {
	raw, err := format.ReadHeaderOrFooter(src, size)
	h := decodeFileHeader(raw)
	return h.id, h.number, err
}

// checkFormat fails if the file has a newer format. It reads the header only once. It
// ignores damage there, since each value has checksums of its own.
func (f *File) checkFormat() error {
	if f.checked.Load() {
		return nil
	}
	_, err := format.ReadHeader(f.Source, f.ID)
	if err != nil && !errors.Is(err, kv.ErrCorrupt) {
		return err
	}
	f.checked.Store(true)
	return nil
}
