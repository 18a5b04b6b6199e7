package values

import (
	"slices"

	"github.com/varve/varve/internal/base/spare"
	"github.com/varve/varve/internal/frame"
)

const (
	maxFrameBytes = frame.HeaderBytes + chunkBytes

	// keptBytes is the most stored bytes that a Reader has a buffer of its own for. There
	// may be an idle Reader for each core, so larger buffers are shared.
	keptBytes = 12 << 10

	wrongLength = "a value has the wrong length"
)

// A largeBuffer has room for any frame, and the header of the next.
type largeBuffer [maxFrameBytes + frame.HeaderBytes + frame.SpareBytes]byte

var largeBuffers spare.List[largeBuffer]

// A Reader reads values for one goroutine. The zero Reader is ready.
//
// It copies each frame out of the file before it tests the checksum, even if the file is
// mapped. The bytes that it decodes are thus the bytes that it has tested, whatever happens
// to the file meanwhile.
type Reader struct {
	small    []byte
	streamer frame.Streamer
}

// frames gives fn each frame of a value, unchecked, with its offset.
func (r *Reader) frames(f *File, p Pointer, fn func(stored []byte, offset int64) error) error {
	if err := f.checkFormat(); err != nil {
		return err
	}
	if p.Stored <= keptBytes {
		r.small = slices.Grow(r.small, int(p.Stored)+frame.SpareBytes)
		return f.readFrames(r.small, p, fn)
	}
	large := largeBuffers.Get()
	if large == nil {
		large = new(largeBuffer)
	}
	defer largeBuffers.Put(large)
	return f.readFrames(large[:0], p, fn)
}

// readFrames is Reader.frames with an empty buffer, which is a largeBuffer or has the
// capacity for the whole value.
func (f *File) readFrames(buf []byte, p Pointer, fn func(stored []byte, offset int64) error) error {
	// Each read takes the header of the next frame too, so that no frame needs two.
	buf, err := f.fill(buf, p.Offset, min(p.Stored, maxFrameBytes+frame.HeaderBytes))
	if err != nil {
		return err
	}
	for offset, end := p.Offset, p.Offset+p.Stored; offset < end; {
		// Here buf holds what has been read from offset on.
		left := end - offset
		if left < frame.HeaderBytes {
			return f.Corrupt(offset, wrongLength)
		}
		size, _, _ := frame.Header(buf)
		if size > min(left, maxFrameBytes) {
			return f.Corrupt(offset, wrongLength)
		}
		if buf, err = f.fill(buf, offset, min(left, size+frame.HeaderBytes)); err != nil {
			return err
		}
		if err := fn(buf[:size], offset); err != nil {
			return err
		}
		buf = buf[:copy(buf, buf[size:])]
		offset += size
	}
	return nil
}

// fill extends buf, which holds the file from offset on, to at least size bytes.
func (f *File) fill(buf []byte, offset, size int64) ([]byte, error) {
	have := int64(len(buf))
	if have >= size {
		return buf, nil
	}
	return buf[:size], f.ReadFull(buf[have:size], offset+have)
}

// decode appends a value to dst, without the cache. With an error it returns dst as it came.
func (r *Reader) decode(dst []byte, f *File, p Pointer) ([]byte, error) {
	out, end := slices.Grow(dst, int(p.Size)), len(dst)+int(p.Size)
	if p.Stored > frame.PieceBytes && r.stream(out[len(dst):end], f, p) {
		return out[:end], nil
	}
	err := r.frames(f, p, func(stored []byte, offset int64) error {
		room := out[len(out):len(out):end] // so that a chunk is decoded in place
		chunk, err := f.Unframe(stored, offset, frame.Data, &room)
		if err == nil && len(chunk) > end-len(out) {
			return f.Corrupt(offset, wrongLength)
		}
		out = append(out, chunk...)
		return err
	})
	if err == nil && len(out) != end {
		err = f.Corrupt(p.Offset, wrongLength)
	}
	if err != nil {
		return dst, err
	}
	return out, nil
}

// A mappedFile is a source that may be in memory at the moment.
type mappedFile interface {
	frame.Prefetcher
	Mapped() bool
}

// stream is the fast path of decode. It reports whether it has filled dst with the value.
func (r *Reader) stream(dst []byte, f *File, p Pointer) bool {
	memory, ok := f.Source.File.(mappedFile)
	if !ok || f.checkFormat() != nil || !memory.Mapped() {
		return false
	}
	for x := (frame.Extent{Start: p.Offset, End: p.Offset + p.Stored}); x.Start < x.End; {
		frameBytes, chunk, ok := r.streamer.Decode(dst, &f.File, memory, x)
		if !ok || frameBytes > maxFrameBytes {
			return false
		}
		x.Start += frameBytes
		dst = dst[chunk:]
	}
	return len(dst) == 0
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
		err = f.Corrupt(p.Offset, wrongLength)
	}
	return err
}

// Prefetch starts to bring the start of a value into the processor's cache, if the file
// is in memory. It never waits for the disk.
func (f *File) Prefetch(p Pointer) {
	if mapped, ok := f.Source.File.(frame.Prefetcher); ok {
		mapped.Prefetch(p.Offset, p.Offset+min(p.Stored, frame.PieceBytes))
	}
}
