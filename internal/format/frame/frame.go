// Package frame is the unit in which tables and value files are checked and
// compressed: a checksum, the length of the payload, a byte for its role and
// compression, and the payload. An index makes the length redundant, but with it
// data outlives the loss of the index.
package frame

import (
	"encoding/binary"
	"fmt"
	"slices"

	"github.com/klauspost/compress/s2"
	"github.com/klauspost/compress/zstd"

	"github.com/varve/varve/internal/format/wire"
)

const (
	sumBytes = 4
	// HeaderBytes is the size of a frame less its payload.
	HeaderBytes = sumBytes + 4 + 1
	// MaxDataBytes is the limit on a payload that may be compressed.
	MaxDataBytes = 256 << 10
	maxBytes     = 512 << 20
)

// A Codec is a compression. Its values are stored on disk.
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

// An Extent is where a frame lies.
type Extent struct{ Start, End int64 }

// The decoder is made at start-up because it has a channel, which may not be
// shared if it comes from a user's synctest bubble. The options are all valid.
var zstdDecoder, _ = zstd.NewReader(nil, zstd.WithDecoderConcurrency(0),
	zstd.WithDecodeAllCapLimit(true), zstd.WithDecoderMaxMemory(4*MaxDataBytes))

// A Maker makes frames.
type Maker struct{}

// Append appends a frame that will lie at place. The payload stays raw unless
// compression saves an eighth.
func (*Maker) Append(dst []byte, place uint64, r Role, c Codec, payload []byte) []byte {
	start := len(dst)
	dst = append(dst, make([]byte, HeaderBytes)...)
	body := len(dst)
	switch c {
	case S2:
		dst = slices.Grow(dst, s2.MaxEncodedLen(len(payload)))
		dst = dst[:body+len(s2.Encode(dst[body:], payload))]
	case Zstd: // led by the decoded length, as S2 is
		dst = appendZstd(binary.AppendUvarint(dst, uint64(len(payload))), payload)
	}
	if c == None || len(dst)-body > len(payload)-len(payload)/8 {
		c, dst = None, append(dst[:body], payload...)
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

// Header returns what the first HeaderBytes of a frame claim, unchecked.
func Header(b []byte) (size int64, r Role, c Codec) {
	return HeaderBytes + int64(binary.LittleEndian.Uint32(b[sumBytes:])), Role(b[HeaderBytes-1] >> 4), Codec(b[HeaderBytes-1] & 15)
}

// A File is a file of frames, and the id that their checksums cover.
type File struct {
	wire.Source
	ID   uint64
	Size int64
}

// Read returns the stored bytes of x, in *buf.
func (f *File) Read(x Extent, buf *[]byte) ([]byte, error) {
	n := x.End - x.Start
	if x.Start < 0 || x.End > f.Size || n < HeaderBytes || n > maxBytes {
		return nil, f.Corrupt(x.Start, "a block lies outside the file")
	}
	*buf = slices.Grow((*buf)[:0], int(n))[:n]
	return *buf, f.ReadFull(*buf, x.Start)
}

// Check tests the checksum of the frame at offset.
func (f *File) Check(frame []byte, offset int64) error {
	if binary.LittleEndian.Uint32(frame) != wire.Checksum(wire.Place(f.ID, offset), frame[sumBytes:]) {
		return f.Corrupt(offset, "checksum mismatch")
	}
	return nil
}

// Unframe checks the frame at offset and returns its payload: at the start of
// *buf if it was compressed, and otherwise where it lies.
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
	*buf = slices.Grow((*buf)[:0], int(size))
	var payload []byte
	var err error
	if c == S2 {
		payload, err = s2.Decode(*buf, body)
	} else {
		payload, err = zstdDecoder.DecodeAll(body[n:], *buf)
	}
	if err != nil || len(payload) != int(size) {
		return nil, f.Corrupt(offset, "a block does not decompress")
	}
	return payload, nil
}
