package wal

import (
	"encoding/binary"
	"io"

	"github.com/varve/varve/internal/wire"
)

// This file tells a torn tail from damage. Both look like a frame that fails its
// checksum, and a mistake either way is serious. To drop damage would silently lose
// commits that were acknowledged as durable. To refuse a torn tail would keep a store
// from opening after an ordinary crash.
//
// An intact frame after the bad one proves nothing by itself, because the system writes
// unsynced pages back in any order, and a power cut can keep a later one and lose an
// earlier one. Only evidence that the bad frame had been synced proves damage. The
// torn-tail rule rests on four things, which any change must keep:
//
//  1. A frame's synced offset never overstates. Writer.Sync notes the end of the log
//     before it syncs, and publishes that only once the sync has succeeded. Otherwise a
//     crash could leave what looks like damage. To understate is safe, but sees less.
//  2. A synced offset is the end of a frame. So if it lies beyond the start of the bad
//     frame, all of that frame was durable.
//  3. The evidence lies after the bad frame, whose length cannot be trusted. So Replay
//     searches the whole rest of the file for intact frames. It does not replay them,
//     since the commits that survive must be a prefix of those that were made.
//  4. Only the Writer's own frames pass for intact. Checksums and signatures depend on
//     the file's id and on the offset, so the search is not misled by stale blocks of
//     another log, or by a value that holds a copy of a frame.
//
// The rule has one blind spot. Nothing records the last sync until another frame or a
// mark reaches the disk, or the log's length reaches the manifest. Until then, damage
// to the frames that only that sync covered looks like a torn tail, and is dropped.

// A Log is a write-ahead log to read.
type Log struct {
	_ [0]func() // not comparable, so it may gain any field

	File io.ReaderAt
	Size int64
	Name string // for errors
	ID   uint64 // the id that it must have; zero for any
	// Length, unless zero, is the Writer's SyncedSize once it was finished. Such a log
	// has no torn tail: Replay ignores what lies beyond Length, and takes any bad frame
	// before it for damage.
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

// Replay calls fn with each frame in order, up to the first that is not intact. A
// frame's Data is valid only during the call.
//
// If log.Length, or the synced offset in any later intact frame, lies beyond the start
// of that bad frame, then it had been durable, and Replay returns a kv.CorruptError.
// Otherwise the rest of the log is a torn tail, which is dropped without an error.
func Replay(log Log, fn func(Frame) error) (Summary, error) {
	r := reader{Window: wire.Window{Source: wire.Source{Name: log.Name, File: log.File}, Size: log.Size}}
	var err error
	if r.file, err = readFileHeader(r.Source, log.ID); err != nil {
		return Summary{}, err
	}
	if log.Length != 0 {
		r.Size = min(r.Size, log.Length)
	}
	s := Summary{ID: r.file.id, End: wire.HeaderBytes}
	synced := log.Length // The log is known to have been durable up to here.
	for offset := s.End; offset < r.Size; {
		h, data, next := r.frameAt(offset)
		switch {
		case r.Err != nil:
			return s, r.Err
		case next == 0:
			// No intact frame starts here. s.End stays behind, and the search goes on.
			next = r.skipZeros(offset, &s.Torn)
		case offset != s.End:
			// This frame lies beyond a hole in the log, so it serves only as evidence.
			s.Torn = true
		case len(data) == 0:
			// A mark has no commit to replay.
			s.End = next
		default:
			f := Frame{Seq: r.file.baseSeq + h.seq, Time: r.file.baseTime + int64(h.time), Data: data, Offset: offset}
			if err := fn(f); err != nil {
				return s, err
			}
			s.End = next
		}
		if len(data) > 0 {
			s.LastSeq = max(s.LastSeq, r.file.baseSeq+h.seq)
		}
		synced = max(synced, int64(h.synced))
		offset = next
	}
	s.Synced = synced > 0
	if r.Err == nil && synced > s.End {
		return s, r.Corrupt(s.End, "a synced frame is unreadable")
	}
	return s, r.Err
}

// A reader finds frames in a log.
type reader struct {
	wire.Window
	file fileHeader
}

// frameAt returns the intact frame at offset and the offset after it, or zeros if there
// is none. A frame that claims a sync beyond its own start cannot be genuine.
func (r *reader) frameAt(offset int64) (h header, data []byte, next int64) {
	place := wire.Place(r.file.id, offset)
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

// skipZeros returns the next offset after offset at which a frame could start. It sets
// *torn if the byte at offset is not zero. Zeros alone are no torn tail, since the
// Writer allocates space ahead of its frames.
func (r *reader) skipZeros(offset int64, torn *bool) int64 {
	b := r.From(offset, 1)
	zeros := 0
	for zeros < len(b) && b[zeros] == 0 {
		zeros++
	}
	*torn = *torn || zeros == 0
	// A frame's checksum may be all zeros, but the byte after it is not. So a frame may
	// start up to sumBytes before the zeros end.
	return offset + int64(max(zeros-sumBytes, 1))
}
