// Package sstable writes and reads tables: sorted, immutable files of entries.
//
//	stamp | data blocks | filter pages | index pages | root | properties | stamp
//
// Opening a table reads its properties and its root, which indexes the index
// pages. Everything else is read on demand, checked, and kept in a Cache.
package sstable

import (
	"encoding/binary"
	"fmt"
	"slices"

	"github.com/klauspost/compress/s2"
	"github.com/klauspost/compress/zstd"

	"github.com/varve/varve/internal/cache"
	"github.com/varve/varve/internal/wire"
	"github.com/varve/varve/kv"
)

// The last stamp's A is the offset of the properties.
var format = wire.Format{Magic: "varveSST", Version: 1}

// Compression is how data blocks are stored.
type Compression uint8

// The compressions. Their values are stored on disk.
const (
	S2   Compression = 0
	Zstd Compression = 1
	None Compression = 2
)

// blockPages is the size of a data block, in pages of the cache. A get decodes
// a whole block, so small is fast; zstd needs more to earn its cost.
func (c Compression) blockPages() int {
	if c == Zstd {
		return maxBlockPages
	}
	return 1
}

// All that lies between the stamps is in frames: a checksum, the length of the
// payload, and a byte for its role and compression. The index makes the length
// redundant, but with it the data outlives the loss of the index.
const (
	sumBytes         = 4
	frameHeaderBytes = sumBytes + 4 + 1
	pageBytes        = cache.PageBytes
	maxBlockPages    = 4
	maxPayloadBytes  = kv.MaxValueBytes + 2*kv.MaxKeyBytes
)

type role uint8

const (
	roleData role = iota + 1
	roleFilter
	roleIndex
	roleProperties
)

// An extent is where a frame lies.
type extent struct{ start, end int64 }

// The decoder is made at start-up because it has a channel, which may not be
// shared if it comes from a user's synctest bubble. The options are all valid.
var zstdDecoder, _ = zstd.NewReader(nil, zstd.WithDecoderConcurrency(0),
	zstd.WithDecodeAllCapLimit(true), zstd.WithDecoderMaxMemory(maxPayloadBytes))

// A framer makes frames.
type framer struct{ zstd *zstd.Encoder }

// appendFrame appends a frame that will lie at place. The payload stays raw
// unless compression saves an eighth.
func (f *framer) appendFrame(dst []byte, place uint64, r role, c Compression, payload []byte) []byte {
	start := len(dst)
	dst = append(dst, make([]byte, frameHeaderBytes)...)
	body := len(dst)
	switch c {
	case S2:
		dst = slices.Grow(dst, s2.MaxEncodedLen(len(payload)))
		dst = dst[:body+len(s2.Encode(dst[body:], payload))]
	case Zstd: // led by the decoded length, as S2 is
		if f.zstd == nil {
			f.zstd, _ = zstd.NewWriter(nil, zstd.WithEncoderConcurrency(1), zstd.WithEncoderCRC(false),
				zstd.WithEncoderLevel(zstd.SpeedFastest), zstd.WithWindowSize(256<<10), zstd.WithLowerEncoderMem(true))
		}
		dst = f.zstd.EncodeAll(payload, binary.AppendUvarint(dst, uint64(len(payload))))
	}
	if c == None || len(dst)-body > len(payload)-len(payload)/8 {
		c, dst = None, append(dst[:body], payload...)
	}
	frame := dst[start:]
	binary.LittleEndian.PutUint32(frame[sumBytes:], uint32(len(dst)-body))
	frame[frameHeaderBytes-1] = byte(r)<<4 | byte(c)
	binary.LittleEndian.PutUint32(frame, wire.Checksum(place, frame[sumBytes:]))
	return dst
}

// A file is a table's bytes and the id that its checksums cover.
type file struct {
	wire.Source
	id   uint64
	size int64
}

// read returns the stored bytes of x, in *buf.
func (f *file) read(x extent, buf *[]byte) ([]byte, error) {
	n := x.end - x.start
	if x.start < 0 || x.end > f.size || n < frameHeaderBytes || n > frameHeaderBytes+maxPayloadBytes {
		return nil, f.Corrupt(x.start, "a block lies outside the file")
	}
	*buf = slices.Grow((*buf)[:0], int(n))[:n]
	return *buf, f.ReadFull(*buf, x.start)
}

// unframe checks the frame at offset and returns its payload: in *buf if it was
// compressed, and otherwise where it lies. Only data is ever compressed.
func (f *file) unframe(frame []byte, offset int64, want role, buf *[]byte) ([]byte, error) {
	if binary.LittleEndian.Uint32(frame) != wire.Checksum(wire.Place(f.id, offset), frame[sumBytes:]) {
		return nil, f.Corrupt(offset, "checksum mismatch")
	}
	r, c := role(frame[frameHeaderBytes-1]>>4), Compression(frame[frameHeaderBytes-1]&15)
	body := frame[frameHeaderBytes:]
	switch {
	case r != want || r != roleData && c != None:
		return nil, f.Corrupt(offset, "the wrong kind of block")
	case c == None:
		return body, nil
	case c > None:
		return nil, f.Newer(fmt.Sprintf("compression %d", c))
	}
	size, n := binary.Uvarint(body)
	if n <= 0 || size > maxPayloadBytes {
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

// load reads and checks a frame that is not data.
func (f *file) load(x extent, want role, buf *[]byte) ([]byte, error) {
	frame, err := f.read(x, buf)
	if err != nil {
		return nil, err
	}
	return f.unframe(frame, x.start, want, nil)
}
