package frame

import (
	"encoding/binary"

	"github.com/varve/varve/internal/wire"
)

// PieceBytes is how much of a frame a Streamer reads at a time.
const PieceBytes = 4 << 10

// A Prefetcher is a file in memory. Prefetch starts to bring the bytes in [start, end) to
// the processor's cache, and does not wait for them.
type Prefetcher interface{ Prefetch(start, end int64) }

// A Streamer is a fast path for large data frames in a mapped file. The zero Streamer is
// ready, and serves one goroutine.
//
// Fetching a frame from memory takes as long as decoding it. A Streamer does both at once:
// it decodes one piece while the processor fetches the next.
//
// Each byte is read from the file once, and that copy is both summed and decoded. So a file
// that changes meanwhile cannot slip a byte past the checksum. A piece is decoded before the
// sum is complete, which is safe because the decoder takes any input.
type Streamer struct {
	file   *File
	memory Prefetcher
	next   int64  // the first offset that has not been read
	end    int64  // of the frame
	limit  int64  // of what is worth prefetching
	sum    uint32 // of what has been read
	buf    []byte
}

// Decode decodes the data frame at x.Start into dst, and returns the sizes of the frame and
// of its payload. The frame must lie within x, all of which the caller means to read.
//
// If it is not ok, dst holds junk, and the caller must read the frame and Unframe it. That
// handles the other codecs, and says what is wrong with a damaged frame.
func (s *Streamer) Decode(dst []byte, f *File, memory Prefetcher, x Extent) (frameBytes int64, payloadBytes int, ok bool) {
	if s.buf == nil {
		s.buf = make([]byte, SpareBytes+PieceBytes+SpareBytes) // what decodePart left, a piece, and room
	}
	memory.Prefetch(x.Start, min(x.Start+PieceBytes, x.End))
	header := s.buf[:HeaderBytes]
	if x.End-x.Start < HeaderBytes || f.ReadFull(header, x.Start) != nil {
		return 0, 0, false
	}
	frameBytes, role, codec := Header(header)
	if role != Data || frameBytes > x.End-x.Start {
		return 0, 0, false
	}
	want := binary.LittleEndian.Uint32(header)
	s.file, s.memory = f, memory
	s.next, s.end, s.limit = x.Start+HeaderBytes, x.Start+frameBytes, x.End
	s.sum = wire.Checksum(wire.Place(f.ID, x.Start), header[sumBytes:])
	switch {
	case codec == None:
		payloadBytes, ok = s.copyRaw(dst)
	case codec == S2 && hasFastS2:
		payloadBytes, ok = s.decodeS2(dst)
	}
	s.file, s.memory = nil, nil // An idle Streamer must not keep a store alive.
	return frameBytes, payloadBytes, ok && s.sum == want
}

// readPiece reads the next piece to the start of dst, and adds it to the sum.
func (s *Streamer) readPiece(dst []byte) (n int, ok bool) {
	piece := dst[:min(PieceBytes, s.end-s.next)]
	if s.file.ReadFull(piece, s.next) != nil {
		return 0, false
	}
	s.next += int64(len(piece))
	s.memory.Prefetch(s.next, min(s.next+PieceBytes, s.limit))
	s.sum = wire.Checksum(uint64(s.sum), piece)
	return len(piece), true
}

func (s *Streamer) copyRaw(dst []byte) (size int, ok bool) {
	ok = s.end-s.next <= int64(len(dst))
	for ok && s.next < s.end {
		var n int
		n, ok = s.readPiece(dst[size:])
		size += n
	}
	return size, ok
}

func (s *Streamer) decodeS2(dst []byte) (size int, ok bool) {
	n, ok := s.readPiece(s.buf)
	claimed, lengthBytes := binary.Uvarint(s.buf[:n])
	if !ok || lengthBytes <= 0 || claimed > uint64(len(dst)) {
		return 0, false
	}
	d := s2Decoder{dst: dst, src: s.buf[:n], read: lengthBytes}
	for s.next < s.end {
		if !d.decodePart() {
			return 0, false
		}
		kept := copy(s.buf, d.src[d.read:])
		if n, ok = s.readPiece(s.buf[kept:]); !ok {
			return 0, false
		}
		d.src, d.read = s.buf[:kept+n], 0
	}
	ok = d.decodeRest()
	return d.written, ok && d.written == int(claimed)
}
