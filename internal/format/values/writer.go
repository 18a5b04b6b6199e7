package values

import (
	"io"
	"slices"

	"github.com/varve/varve/internal/frame"
	"github.com/varve/varve/internal/wire"
)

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
