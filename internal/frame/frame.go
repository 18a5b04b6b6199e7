// Package frame encodes the unit in which tables and value files are checksummed and
// compressed. A frame is a block with what LevelDB puts in the block's trailer:
//
//	checksum | length of the payload | role and codec | payload
//
// A table's index also gives the length. The frame repeats it so that the data can be
// salvaged when the index is lost.
package frame

import (
	"encoding/binary"
	"fmt"
	"slices"

	"github.com/klauspost/compress/s2"

	"github.com/varve/varve/internal/wire"
)

const (
	sumBytes = 4
	// HeaderBytes is the size of a frame less its payload.
	HeaderBytes = sumBytes + 4 + 1
	// MaxDataBytes is the limit on a payload that may be compressed.
	MaxDataBytes = 256 << 10
	// SpareBytes is how much capacity after a frame, and after its decoded payload, lets
	// Unframe run at full speed.
	SpareBytes = 64
	// maxBytes is the limit on any frame. It bounds what a damaged index can make a
	// reader allocate.
	maxBytes = 512 << 20
)

// A Codec is a compression algorithm. Its values are stored on disk.
type Codec uint8

// The codecs.
const (
	S2   Codec = 0
	Zstd Codec = 1
	None Codec = 2
)

// A Role says what a frame holds. Its values are stored on disk.
type Role uint8

// The roles. Only Data is ever compressed.
const (
	Data Role = iota + 1
	Filter
	Index
	Properties
	Spans
)

// An Extent is the range of offsets [Start, End) that a frame takes in its file.
type Extent struct{ Start, End int64 }

// A Maker encodes frames. The zero Maker is ready to use.
type Maker struct{}

// Append appends a frame to dst. The place is the wire.Place of the offset at which the
// frame will lie. The payload is stored raw unless compression saves an eighth of it,
// since a smaller saving is not worth decompressing for.
func (*Maker) Append(dst []byte, place uint64, r Role, c Codec, payload []byte) []byte {
	start := len(dst)
	dst = append(dst, make([]byte, HeaderBytes)...)
	body := len(dst)
	switch c {
	case S2:
		dst = slices.Grow(dst, s2.MaxEncodedLen(len(payload)))
		dst = dst[:body+len(s2.Encode(dst[body:], payload))]
	case Zstd:
		// The decoded length comes first, as it does in an S2 block.
		dst = appendZstd(binary.AppendUvarint(dst, uint64(len(payload))), payload)
	}
	if c == None || len(dst)-body > len(payload)-len(payload)/8 {
		c = None
		dst = append(dst[:body], payload...)
	}
	frame := dst[start:]
	binary.LittleEndian.PutUint32(frame[sumBytes:], uint32(len(dst)-body))
	frame[HeaderBytes-1] = byte(r)<<4 | byte(c)
	Seal(frame, place)
	return dst
}

// Seal sets the checksum of a frame that will lie at place.
func Seal(frame []byte, place uint64) {
	binary.LittleEndian.PutUint32(frame, wire.Checksum(place, frame[sumBytes:]))
}

// Header returns the size, role and codec that the first HeaderBytes of a frame claim.
// They may be nonsense until the checksum has been tested.
func Header(b []byte) (size int64, r Role, c Codec) {
	return HeaderBytes + int64(binary.LittleEndian.Uint32(b[sumBytes:])), Role(b[HeaderBytes-1] >> 4), Codec(b[HeaderBytes-1] & 15)
}

// A File is a file of frames, and the id that their checksums cover.
type File struct {
	wire.Source
	ID   uint64
	Size int64
}

// Read reads the frame at x into *buf, which it grows as needed. It does not test the
// checksum.
func (f *File) Read(x Extent, buf *[]byte) ([]byte, error) {
	n := x.End - x.Start
	if x.Start < 0 || x.End > f.Size || n < HeaderBytes || n > maxBytes {
		return nil, f.Corrupt(x.Start, "a block lies outside the file")
	}
	*buf = slices.Grow((*buf)[:0], int(n)+SpareBytes)[:n]
	return *buf, f.ReadFull(*buf, x.Start)
}

// Check tests the checksum of the frame at offset.
func (f *File) Check(frame []byte, offset int64) error {
	if binary.LittleEndian.Uint32(frame) != wire.Checksum(wire.Place(f.ID, offset), frame[sumBytes:]) {
		return f.Corrupt(offset, "checksum mismatch")
	}
	return nil
}

// Unframe checks the frame that was read from offset, and returns its payload. A
// compressed payload is decoded into *buf, all of whose capacity may be overwritten, and a
// raw one is a part of frame. Only Data is compressed, so buf may be nil for any other role.
func (f *File) Unframe(frame []byte, offset int64, want Role, buf *[]byte) ([]byte, error) {
	if err := f.Check(frame, offset); err != nil {
		return nil, err
	}
	_, r, c := Header(frame)
	body := frame[HeaderBytes:]
	switch {
	case r != want || r != Data && c != None:
		return nil, f.Corrupt(offset, "the wrong kind of block")
	case c == None:
		return body, nil
	case c > None:
		return nil, f.Newer(fmt.Sprintf("compression %d", c))
	}
	size, n := binary.Uvarint(body)
	if n <= 0 || size > MaxDataBytes {
		return nil, f.Corrupt(offset, "a block is too large")
	}
	if cap(*buf) < int(size) {
		*buf = slices.Grow((*buf)[:0], int(size)+SpareBytes)
	}
	payload := (*buf)[:size]
	if !decompress(payload, c, body, n) {
		return nil, f.Corrupt(offset, "a block does not decompress")
	}
	return payload, nil
}

// decompress fills dst from body, whose first lengthBytes give the length of dst. It
// reports whether body was well formed.
func decompress(dst []byte, c Codec, body []byte, lengthBytes int) bool {
	if c == S2 {
		return decodeS2(dst, body, lengthBytes)
	}
	decoded, err := zstdDecoders.decode(body[lengthBytes:], dst[:0])
	return err == nil && len(decoded) == len(dst)
}
