package wire

import "slices"

// windowBytes is the least that a Window reads at a time, short of the end of the file.
const windowBytes = 256 << 10

// A Window is a buffered reader for a file that is read mostly in order. It keeps the
// first error, and the caller tests Err before it trusts what it has read.
type Window struct {
	Source
	Size int64
	Err  error // of the first read that failed; what From returns is then junk

	buf   []byte
	start int64 // the offset of buf
}

// Reset moves w to another file, and keeps its buffer.
func (w *Window) Reset(src Source, size int64) { *w = Window{Source: src, Size: size, buf: w.buf[:0]} }

// From returns the file from offset on: at least n bytes, if it has that many.
// They are valid until the next call.
func (w *Window) From(offset int64, n int) []byte {
	if end := min(offset+int64(n), w.Size); offset < w.start || end > w.start+int64(len(w.buf)) {
		n = int(min(int64(max(n, windowBytes)), w.Size-offset))
		w.buf, w.start = slices.Grow(w.buf[:0], n)[:n], offset
		err := w.ReadFull(w.buf, offset)
		if w.Err == nil {
			w.Err = err
		}
	}
	return w.buf[offset-w.start:]
}
