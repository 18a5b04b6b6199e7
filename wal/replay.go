package wal

import (
	"encoding/binary"
	"io"

	"github.com/varve/varve/internal/format/wire"
)

// A Log is a log to read.
type Log struct {
	_ [0]func() // not comparable, so it may gain any field

	File io.ReaderAt
	Size int64
	Name string // for errors
	ID   uint64 // the id that it must have; zero for any
	// Length, unless zero, is the Writer's SyncedSize once it was finished.
	// Such a log has no torn tail.
	Length int64
}

// A Summary says how a log ends.
type Summary struct {
	ID     uint64
	End    int64 // the offset after the last frame replayed
	Torn   bool  // there is more than zeros after End
	Synced bool  // some frame shows that the log had been synced
	// LastSeq is the highest Seq of any intact frame, even after End.
	LastSeq uint64
}

// Replay calls fn with each frame in order, up to the first that is not intact.
// That one is a kv.CorruptError if anything shows that it had been synced, and
// otherwise a torn tail. A frame's Data is valid only during the call.
func Replay(log Log, fn func(Frame) error) (Summary, error) {
	r := reader{Window: wire.Window{Source: wire.Source{Name: log.Name, File: log.File}, Size: log.Size}}
	var err error
	if r.stamp, err = format.ReadStamp(r.Source, 0, log.ID); err != nil {
		return Summary{}, err
	}
	if log.Length != 0 {
		r.Size = min(r.Size, log.Length)
	}
	s := Summary{ID: r.stamp.ID, End: wire.StampBytes}
	synced := log.Length
	for offset := s.End; offset < r.Size; {
		h, data, next := r.frameAt(offset)
		switch {
		case r.Err != nil:
			return s, r.Err
		case next == 0:
			next = r.skipZeros(offset, &s.Torn)
		case offset != s.End:
			s.Torn = true
		default:
			if len(data) > 0 {
				f := Frame{Seq: r.stamp.A + h.seq, Time: int64(r.stamp.B + h.time), Data: data, Offset: offset}
				if err := fn(f); err != nil {
					return s, err
				}
			}
			s.End = next
		}
		if len(data) > 0 {
			s.LastSeq = max(s.LastSeq, r.stamp.A+h.seq)
		}
		synced, offset = max(synced, int64(h.synced)), next
	}
	if s.Synced = synced > 0; r.Err == nil && synced > s.End {
		return s, r.Corrupt(s.End, "a synced frame is unreadable")
	}
	return s, r.Err
}

type reader struct {
	wire.Window
	stamp wire.Stamp
}

// frameAt returns the intact frame at offset and the offset after it, or zeros.
func (r *reader) frameAt(offset int64) (h header, data []byte, next int64) {
	place := wire.Place(r.stamp.ID, offset)
	h, headerBytes := parseHeader(r.From(offset, maxHeaderBytes), place)
	n := headerBytes + int(h.dataBytes)
	if headerBytes == 0 || int64(n) > r.Size-offset || h.synced > uint64(offset) {
		return header{}, nil, 0
	}
	b := r.From(offset, n)[:n]
	if binary.LittleEndian.Uint32(b) != wire.Checksum(place, b[sumBytes:]) {
		return header{}, nil, 0
	}
	return h, b[headerBytes:], offset + int64(n)
}

// skipZeros returns the next offset after offset at which a frame could start,
// and notes whether it passed anything but zeros.
func (r *reader) skipZeros(offset int64, torn *bool) int64 {
	b := r.From(offset, 1)
	zeros := 0
	for zeros < len(b) && b[zeros] == 0 {
		zeros++
	}
	*torn = *torn || zeros == 0
	return offset + int64(max(zeros-sumBytes, 1))
}
