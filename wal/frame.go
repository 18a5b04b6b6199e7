// Package wal writes and replays the log of commits.
//
// A log is a stamp and a row of checksummed frames. Each frame records how much
// of the log had been synced when it was written. That is how Replay tells
// damage, which is an error, from the torn tail that a crash leaves.
package wal

import (
	"encoding/binary"

	"github.com/varve/varve/internal/format/wire"
)

const maxFrameBytes = 3 << 29

// A Frame is one commit, or a group of them, which replays whole or not at all.
type Frame struct {
	Seq  uint64 // of its first write
	Time int64  // of the commit, in Unix milliseconds
	Data []byte // not empty
	// Offset is where Replay found the frame.
	Offset int64
}

// The stamp's A and B are the bases of the frames' sequence numbers and times.
var format = wire.LogFormat

const (
	sumBytes       = 4
	fixedBytes     = sumBytes + 2
	maxHeaderBytes = fixedBytes + 4*binary.MaxVarintLen64
)

// signature follows a frame's checksum. It lets a search for frames reject
// nearly every offset at a glance, and its first byte is never zero.
func signature(place uint64) uint16 { return uint16(place>>48) | 1 }

type header struct {
	dataBytes uint64
	seq, time uint64 // less the stamp's bases, modulo 2^64
	synced    uint64
}

// append leaves the checksum blank.
func (h header) append(dst []byte, place uint64) []byte {
	sig := signature(place)
	dst = append(dst, 0, 0, 0, 0, byte(sig), byte(sig>>8))
	return wire.AppendUvarints(dst, h.dataBytes, h.seq, h.time, h.synced)
}

// parseHeader returns a size of zero if b cannot start a frame at place.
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
