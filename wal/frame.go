// Package wal writes and replays the write-ahead log.
//
// A log is a header and a sequence of checksummed frames, each of which holds a commit
// or a group of them. Each frame also records how much of the log had been synced when
// it was written. That is how Replay tells damage, which is an error, from the torn tail
// that a crash leaves, which is dropped. [Replay] states the rule.
package wal

import (
	"encoding/binary"

	"github.com/varve/varve/internal/wire"
)

// maxFrameBytes is the limit on a frame's data, 1.5 GiB. With its header, a frame's size
// still fits a 32-bit int.
const maxFrameBytes = 3 << 29

// A Frame is one commit, or a group of them, which replays whole or not at all.
type Frame struct {
	Seq  uint64 // of its first write
	Time int64  // of the commit, in Unix milliseconds
	Data []byte // not empty
	// Offset is where Replay found the frame.
	Offset int64
}

var format = wire.LogFormat

// A fileHeader starts a log. Frames store their sequence numbers and times as
// differences from its bases, which keeps their varints short.
type fileHeader struct {
	id       uint64
	baseSeq  uint64
	baseTime int64
}

func (h fileHeader) append(dst []byte) []byte {
	return format.AppendHeader(dst, wire.Header{ID: h.id, Fields: [2]uint64{h.baseSeq, uint64(h.baseTime)}})
}

func readFileHeader(src wire.Source, wantID uint64) (fileHeader, error) {
	h, err := format.ReadHeader(src, wantID)
	return fileHeader{id: h.ID, baseSeq: h.Fields[0], baseTime: int64(h.Fields[1])}, err
}

// A frame is stored as:
//
//	checksum | signature | the four varints of a header | data
const (
	sumBytes       = 4
	signatureBytes = 2
	fixedBytes     = sumBytes + signatureBytes
	maxHeaderBytes = fixedBytes + 4*binary.MaxVarintLen64
)

// signature returns the two bytes that follow the checksum of a frame at place. They
// let a search for frames reject nearly every offset without computing a checksum. The
// first byte is never zero, which skipZeros relies on.
func signature(place uint64) uint16 { return uint16(place>>48) | 1 }

// A header is the part of a frame that comes before its data.
type header struct {
	dataBytes uint64 // zero for a mark
	seq, time uint64 // less the bases in the fileHeader, modulo 2^64
	synced    uint64 // the offset up to which the log was durable before this frame was written
}

// append appends the start of a frame at place. It leaves the checksum blank, since
// that also covers the data.
func (h header) append(dst []byte, place uint64) []byte {
	sig := signature(place)
	dst = append(dst, 0, 0, 0, 0, byte(sig), byte(sig>>8))
	dst = binary.AppendUvarint(dst, h.dataBytes)
	dst = binary.AppendUvarint(dst, h.seq)
	dst = binary.AppendUvarint(dst, h.time)
	return binary.AppendUvarint(dst, h.synced)
}

// parseHeader decodes the header at the start of b, and returns its size. The size is
// zero if b cannot start a frame at place.
func parseHeader(b []byte, place uint64) (h header, size int) {
	if len(b) < fixedBytes || binary.LittleEndian.Uint16(b[sumBytes:]) != signature(place) {
		return h, 0
	}
	d := wire.Decoder{Rest: b[fixedBytes:]}
	h = header{dataBytes: d.Uvarint(), seq: d.Uvarint(), time: d.Uvarint(), synced: d.Uvarint()}
	if d.Failed || h.dataBytes > maxFrameBytes {
		return h, 0
	}
	return h, len(b) - len(d.Rest)
}
