package peer

import (
	"encoding/binary"
	"fmt"
	"io"
	"slices"
)

// A frame is a big-endian length of lengthBytes, followed by that many bytes.
const lengthBytes = 4

// StartFrame begins a frame in buf, overwriting it. The caller appends the payload, and
// then calls EndFrame.
func StartFrame(buf []byte) []byte { return append(buf[:0], make([]byte, lengthBytes)...) }

// EndFrame fills in the frame's length, and returns the frame ready to be written.
func EndFrame(frame []byte) []byte {
	binary.BigEndian.PutUint32(frame, uint32(len(frame)-lengthBytes))
	return frame
}

// ReadFrame returns the payload of the next frame, in buf if that has room. It allocates
// only as bytes arrive, whatever length the frame claims, and reads nothing past the
// frame.
func ReadFrame(r io.Reader, buf []byte, maxBytes int) ([]byte, error) {
	buf = StartFrame(buf)
	if _, err := io.ReadFull(r, buf); err != nil {
		return nil, err
	}
	size := binary.BigEndian.Uint32(buf)
	if int64(size) > int64(maxBytes) {
		return nil, fmt.Errorf("a frame of %d bytes is over the limit of %d", size, maxBytes)
	}
	const minReadBytes = 64 << 10
	buf = buf[:0]
	for len(buf) < int(size) {
		n := min(int(size)-len(buf), max(len(buf), minReadBytes))
		buf = slices.Grow(buf, n)[:len(buf)+n]
		if _, err := io.ReadFull(r, buf[len(buf)-n:]); err != nil {
			return nil, err
		}
	}
	return buf, nil
}
