// Package values writes and reads value files, where large values lie apart from
// their keys so that compaction need not rewrite them.
//
// A value file is a stamp, a row of frames and a stamp. A value is one or more
// frames in a row, so no buffer grows with its size.
package values

import (
	"context"
	"errors"
	"io"
	"slices"
	"sync/atomic"

	"github.com/varve/varve/internal/base/cache"
	"github.com/varve/varve/internal/format/frame"
	"github.com/varve/varve/internal/format/wire"
	"github.com/varve/varve/kv"
)

// MinBytes is the size from which a value goes to a value file.
const MinBytes = 1 << 10

// OverheadBytes is the size of a file less its values.
const OverheadBytes = 2 * wire.StampBytes

const (
	chunkBytes = 64 << 10
	writeBytes = 256 << 10
)

// The stamps' A is the file's number. The last one's B is the file's size.
var format = wire.ValuesFormat

// A Pointer is the place of a value.
type Pointer struct {
	File           uint64 // by number
	Offset, Stored int64  // of its frames
	Size           int64
}

// Append appends the encoding of p.
func (p Pointer) Append(dst []byte) []byte {
	return wire.AppendUvarints(dst, p.File, uint64(p.Offset), uint64(p.Stored), uint64(p.Size))
}

// PointerOf returns the place of the value of an entry that is a pointer. One
// that is malformed is in file zero, which no store has.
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
	checked atomic.Bool
	cache   *cache.Cache // or nil
	firstID uint64
}

// A file has a page id for each so many bytes, which a value that has shrunk no
// more than 32 times can use without reaching the next one's.
const bytesPerID = cache.PageBytes / 32

// UseCache has c keep the values that are read again and again. It comes before
// any read.
func (f *File) UseCache(c *cache.Cache) {
	f.cache, f.firstID = c, c.Reserve(uint64(f.Size/bytesPerID))
}

// cacheable leaves out a value that is not compressed: the system's cache has it.
func (p Pointer) cacheable() bool {
	return p.Stored < p.Size && p.Size <= p.Stored/bytesPerID*cache.PageBytes
}

// Identify returns the id and the number in either of a file's stamps.
func Identify(src wire.Source, size int64) (id, number uint64, err error) {
	stamp, err := format.ReadEitherStamp(src, size)
	return stamp.ID, stamp.A, err
}

// checkFormat looks for a newer format, once. Damage to the stamp harms no value.
func (f *File) checkFormat() error {
	if f.checked.Load() {
		return nil
	}
	_, err := format.ReadStamp(f.Source, 0, f.ID)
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
	// The cache is pinned twice, since it may not be while the file is read.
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

// Verify reads every byte of f. It gives report the start of each damaged
// stretch, and stops only for an error of another kind.
func (f *File) Verify(ctx context.Context, report func(error)) error {
	note := func(err error) error { return wire.ReportDamage(err, report) }
	for _, offset := range []int64{0, f.Size - wire.StampBytes} {
		stamp, err := format.ReadStamp(f.Source, offset, f.ID)
		if err == nil && offset+wire.StampBytes == f.Size && stamp.B != uint64(f.Size) {
			err = f.Corrupt(f.Size, "the file has the wrong length")
		}
		if note(err) != nil {
			return err
		}
	}
	w, intact := wire.Window{Source: f.Source, Size: f.Size - wire.StampBytes}, true
	for offset := int64(wire.StampBytes); offset < w.Size && w.Err == nil && ctx.Err() == nil; {
		stored, err := frameAt(&w, offset)
		if err == nil {
			err = f.Check(stored, offset)
		}
		if err != nil && intact && note(err) != nil {
			return err
		}
		if intact = err == nil; !intact {
			offset++ // until a frame starts again
		} else {
			offset += int64(len(stored))
		}
	}
	if errors.Is(w.Err, kv.ErrCorrupt) {
		return nil // cut short, which the last stamp has shown
	}
	return errors.Join(w.Err, ctx.Err())
}

// A Writer writes one value file. After an error it must be abandoned.
type Writer struct {
	dst     io.Writer
	stamp   wire.Stamp
	codec   frame.Codec
	maker   frame.Maker
	source  Reader
	out     []byte // not yet written
	written int64
}

// Reset makes w a writer of a new file to dst, which it buffers.
func (w *Writer) Reset(dst io.Writer, number, id uint64, codec frame.Codec) {
	w.dst, w.stamp, w.codec, w.written = dst, wire.Stamp{ID: id, A: number}, codec, 0
	w.out = format.AppendStamp(w.out[:0], w.stamp)
}

// Size returns the bytes of the file so far.
func (w *Writer) Size() int64 { return w.written + int64(len(w.out)) }

// Add stores a value.
func (w *Writer) Add(value []byte) (Pointer, error) {
	p := Pointer{File: w.stamp.A, Offset: w.Size(), Size: int64(len(value))}
	for chunk := range slices.Chunk(value, chunkBytes) {
		w.out = w.maker.Append(w.out, wire.Place(w.stamp.ID, w.Size()), frame.Data, w.codec, chunk)
		if err := w.flush(writeBytes); err != nil {
			return p, err
		}
	}
	p.Stored = w.Size() - p.Offset
	return p, nil
}

// Copy stores a value of another file, without decompressing it.
func (w *Writer) Copy(f *File, p Pointer) (Pointer, error) {
	moved := Pointer{File: w.stamp.A, Offset: w.Size(), Stored: p.Stored, Size: p.Size}
	return moved, w.source.frames(f, p, func(stored []byte, offset int64) error {
		if err := f.Check(stored, offset); err != nil {
			return err
		}
		place := wire.Place(w.stamp.ID, w.Size())
		w.out = append(w.out, stored...)
		frame.Seal(w.out[len(w.out)-len(stored):], place)
		return w.flush(writeBytes)
	})
}

func (w *Writer) flush(atLeast int) (err error) {
	if len(w.out) >= atLeast {
		_, err = w.dst.Write(w.out)
		w.written, w.out = w.Size(), w.out[:0]
	}
	return err
}

// Finish writes the rest of the file. It neither syncs nor closes.
func (w *Writer) Finish() error {
	w.stamp.B = uint64(w.Size() + wire.StampBytes)
	w.out = format.AppendStamp(w.out, w.stamp)
	return w.flush(0)
}
