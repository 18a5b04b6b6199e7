// Package values writes and reads value files (blob files, in RocksDB's terms). They
// hold large values apart from their keys, so that compaction need not rewrite them.
//
//	header | frames | footer
//
// A value is cut into chunks, which go in consecutive frames, so that no buffer grows
// with the size of a value. A table holds a Pointer in place of the value.
package values

import (
	"context"
	"errors"
	"io"
	"slices"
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

// bytesPerID is how many bytes of a file share one page id in the cache. A value's pages
// are numbered from its offset. So if it was compressed by a factor of up to 32, its
// decoded pages do not run into the ids of the next value.
const bytesPerID = cache.PageBytes / 32

// UseCache makes c keep the values that are read repeatedly. It must be called before
// any read.
func (f *File) UseCache(c *cache.Cache) {
	f.cache, f.firstID = c, c.Reserve(uint64(f.Size/bytesPerID))
}

// cacheable reports whether the value may go in the cache. One that is not compressed is
// left to the system's page cache, and one that is compressed too well has too few page
// ids (see bytesPerID).
func (p Pointer) cacheable() bool {
	return p.Stored < p.Size && p.Size <= p.Stored/bytesPerID*cache.PageBytes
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

// A Reader reads values for one goroutine. The zero Reader is ready.
type Reader struct{ window wire.Window }

// frames gives fn each frame of a value, unchecked, with its offset.
func (r *Reader) frames(f *File, p Pointer, fn func(stored []byte, offset int64) error) error {
	if err := f.checkFormat(); err != nil {
		return err
	}
	w := &r.window
	w.Reset(f.Source, p.Offset+p.Stored)
	defer w.Reset(wire.Source{}, 0)
	for offset := p.Offset; offset < w.Size; {
		stored, err := frameAt(w, offset)
		if err == nil {
			err = fn(stored, offset)
		}
		if err != nil {
			return err
		}
		offset += int64(len(stored))
	}
	return nil
}

// frameAt returns the frame at offset. It checks the length, but not the checksum.
func frameAt(w *wire.Window, offset int64) ([]byte, error) {
	if header := w.From(offset, frame.HeaderBytes); len(header) >= frame.HeaderBytes && w.Err == nil {
		if n, _, _ := frame.Header(header); n <= min(w.Size-offset, frame.HeaderBytes+chunkBytes) {
			stored := w.From(offset, int(n))[:n]
			return stored, w.Err
		}
	}
	if w.Err != nil {
		return nil, w.Err
	}
	return nil, w.Corrupt(offset, "a value has the wrong length")
}

// Append appends a value to dst. With an error it returns dst as it came.
func (r *Reader) Append(dst []byte, f *File, p Pointer) ([]byte, error) {
	if p.Offset+p.Stored > f.Size {
		return dst, f.Corrupt(p.Offset, "a value lies outside the file")
	}
	if !p.cacheable() {
		return r.decode(dst, f, p)
	}
	// A pin keeps the cache from reusing memory, so none is held while the file is read.
	id := f.firstID + uint64(p.Offset/bytesPerID)
	out := slices.Grow(dst, int(p.Size))
	pin := f.cache.Pin()
	out, found := pin.AppendAll(out, id, int(p.Size))
	pin.Release()
	if found {
		return out, nil
	}
	out, err := r.decode(out, f, p)
	if err != nil {
		return dst, err
	}
	pin = f.cache.Pin()
	defer pin.Release()
	if pin.Recurs(id) {
		pin.PutAll(id, out[len(dst):])
	}
	return out, nil
}

// decode is Append without the cache.
func (r *Reader) decode(dst []byte, f *File, p Pointer) ([]byte, error) {
	out, end := slices.Grow(dst, int(p.Size)), len(dst)+int(p.Size)
	err := r.frames(f, p, func(stored []byte, offset int64) error {
		spare := out[len(out):len(out):end] // so that a chunk is decoded in place
		chunk, err := f.Unframe(stored, offset, frame.Data, &spare)
		if err == nil && len(chunk) > end-len(out) {
			return f.Corrupt(offset, "a value has the wrong length")
		}
		out = append(out, chunk...)
		return err
	})
	if err == nil && len(out) != end {
		err = f.Corrupt(p.Offset, "a value has the wrong length")
	}
	if err != nil {
		return dst, err
	}
	return out, nil
}

// Check reads a value and keeps none of it.
func (r *Reader) Check(f *File, p Pointer) error {
	var buf []byte
	err := r.frames(f, p, func(stored []byte, offset int64) error {
		chunk, err := f.Unframe(stored, offset, frame.Data, &buf)
		p.Size -= int64(len(chunk))
		return err
	})
	if err == nil && p.Size != 0 {
		err = f.Corrupt(p.Offset, "a value has the wrong length")
	}
	return err
}

// Verify reads every byte of f. It gives report the start of each damaged region,
// and stops only for an error of another kind.
func (f *File) Verify(ctx context.Context, report func(error)) error {
	_, err := format.ReadHeader(f.Source, f.ID)
	if err := wire.ReportDamage(err, report); err != nil {
		return err
	}
	if err := wire.ReportDamage(f.checkFooter(), report); err != nil {
		return err
	}
	return f.verifyFrames(ctx, report)
}

func (f *File) checkFooter() error {
	footer, err := format.ReadFooter(f.Source, f.Size, f.ID)
	if err == nil && decodeFileHeader(footer).size != f.Size {
		return f.Corrupt(f.Size, "the file has the wrong length")
	}
	return err
}

// verifyFrames checks all that lies between the header and the footer. In a damaged
// region it tries every offset, until it comes to an intact frame.
func (f *File) verifyFrames(ctx context.Context, report func(error)) error {
	w := wire.Window{Source: f.Source, Size: f.Size - wire.FooterBytes}
	inDamage := false
	for offset := int64(wire.HeaderBytes); offset < w.Size && w.Err == nil && ctx.Err() == nil; {
		stored, err := frameAt(&w, offset)
		if err == nil {
			err = f.Check(stored, offset)
		}
		if err == nil {
			inDamage = false
			offset += int64(len(stored))
			continue
		}
		if !inDamage {
			if err := wire.ReportDamage(err, report); err != nil {
				return err
			}
		}
		inDamage = true
		offset++
	}
	if errors.Is(w.Err, kv.ErrCorrupt) {
		return nil // The file is cut short, which the check of the footer has reported.
	}
	return errors.Join(w.Err, ctx.Err())
}

// A Writer writes one value file. After an error it must be abandoned.
type Writer struct {
	dst     io.Writer
	header  fileHeader
	codec   frame.Codec
	maker   frame.Maker
	source  Reader // for Copy
	out     []byte // not yet written
	written int64
}

// Reset makes w a writer of a new file to dst, which it buffers.
func (w *Writer) Reset(dst io.Writer, number, id uint64, codec frame.Codec) {
	w.dst = dst
	w.header = fileHeader{id: id, number: number}
	w.codec = codec
	w.written = 0
	w.out = w.header.append(w.out[:0])
}

// Size returns the bytes of the file so far.
func (w *Writer) Size() int64 { return w.written + int64(len(w.out)) }

// Add stores a value.
func (w *Writer) Add(value []byte) (Pointer, error) {
	p := Pointer{File: w.header.number, Offset: w.Size(), Size: int64(len(value))}
	for chunk := range slices.Chunk(value, chunkBytes) {
		w.out = w.maker.Append(w.out, wire.Place(w.header.id, w.Size()), frame.Data, w.codec, chunk)
		if err := w.flush(writeBytes); err != nil {
			return p, err
		}
	}
	p.Stored = w.Size() - p.Offset
	return p, nil
}

// Copy stores a value of another file, without decompressing it. Each frame gets a new
// checksum for its new place. The old one is tested first, or damage would be hidden.
func (w *Writer) Copy(f *File, p Pointer) (Pointer, error) {
	moved := Pointer{File: w.header.number, Offset: w.Size(), Stored: p.Stored, Size: p.Size}
	return moved, w.source.frames(f, p, func(stored []byte, offset int64) error {
		if err := f.Check(stored, offset); err != nil {
			return err
		}
		place := wire.Place(w.header.id, w.Size())
		w.out = append(w.out, stored...)
		frame.Seal(w.out[len(w.out)-len(stored):], place)
		return w.flush(writeBytes)
	})
}

// flush writes the buffer if it holds at least the given number of bytes.
func (w *Writer) flush(atLeast int) (err error) {
	if len(w.out) >= atLeast {
		_, err = w.dst.Write(w.out)
		w.written = w.Size()
		w.out = w.out[:0]
	}
	return err
}

// Finish writes the rest of the file. It neither syncs nor closes.
func (w *Writer) Finish() error {
	footer := w.header
	footer.size = w.Size() + wire.FooterBytes
	w.out = footer.append(w.out)
	return w.flush(0)
}
