// Package recovery reads the commits that a store's logs hold beyond its tables.
package recovery

import (
	"errors"
	"fmt"

	"github.com/varve/varve/internal/format/batch"
	"github.com/varve/varve/internal/format/catalog"
	"github.com/varve/varve/internal/format/wire"
	"github.com/varve/varve/kv"
	"github.com/varve/varve/manifest"
	"github.com/varve/varve/memtable"
	"github.com/varve/varve/wal"
)

// A Func is given a commit. Both arguments are valid only during the call.
type Func func(wal.Frame, *batch.Batch) error

// A Tail is the part of a log, from Offset on, that a crash cut off.
type Tail struct {
	File   string
	Offset int64
}

// Logs gives fn the commits after sequence number seq, in order, up to the first
// gap. A gap before a log that had been synced is damage, since no log is synced
// before those that precede it.
func Logs(dir catalog.Dir, logs []manifest.File, seq uint64, fn Func) (dropped []Tail, err error) {
	var gap error
	var last Tail // the end of the previous log
	for _, log := range logs {
		name, skipped := dir.Join(catalog.Log.Name(log.Number)), false
		if last.File == "" {
			last.File = name
		}
		s, err := Log(dir, log, func(f wal.Frame, b *batch.Batch) error {
			if f.Seq > seq+1 && gap == nil {
				reason := fmt.Sprintf("writes %d to %d are missing", seq+1, f.Seq-1)
				gap = &kv.CorruptError{File: last.File, Offset: last.Offset, Reason: reason}
			}
			if skipped = gap != nil; skipped || f.Seq <= seq {
				return nil
			}
			seq += uint64(b.Entries)
			return fn(f, b)
		})
		switch last = (Tail{name, s.End}); {
		case err != nil:
			return dropped, err
		case skipped && s.Synced:
			return dropped, gap
		case skipped:
			dropped = append(dropped, Tail{File: name})
		case s.Torn:
			dropped = append(dropped, last)
		}
	}
	return dropped, nil
}

// Log gives fn each commit in one log.
func Log(dir catalog.Dir, log manifest.File, fn Func) (wal.Summary, error) {
	file, size, err := dir.Open(catalog.Log.Name(log.Number))
	if err != nil {
		return wal.Summary{}, err
	}
	defer func() { _ = file.Close() }() // it is only read
	name := dir.Join(catalog.Log.Name(log.Number))
	var b batch.Batch
	return wal.Replay(wal.Log{File: file, Size: size, Name: name, ID: log.ID, Length: log.Size}, func(f wal.Frame) (err error) {
		switch b, err = batch.Parse(f.Data); {
		case errors.Is(err, kv.ErrNewerFormat):
			return fmt.Errorf("%w (%s has an unknown kind of write)", err, name)
		case err != nil || f.Seq == 0 || f.Seq > kv.MaxSeq/2:
			return &kv.CorruptError{File: name, Offset: f.Offset, Reason: "malformed commit"}
		}
		return fn(f, &b)
	})
}

// Discard is the Func of a caller that only checks.
func Discard(wal.Frame, *batch.Batch) error { return nil }

// A Filler puts commits into memtables of a bounded size: the logs may come
// from a larger budget than the reader has.
type Filler struct {
	MemtableBytes int64
	// Full takes over each memtable that has no room for the next commit.
	Full func(*memtable.Table) error

	Mem  *memtable.Table // being filled; nil before the first commit
	Seq  uint64          // of the last write
	Time int64           // of the last commit
}

// Add is a Func.
func (f *Filler) Add(frame wal.Frame, b *batch.Batch) (err error) {
	if full := f.Mem; full != nil && !full.Fits(b.Load) {
		f.Mem = nil
		if err := f.Full(full); err != nil {
			return err
		}
	}
	if f.Mem == nil {
		if f.Mem, err = memtable.New(memtable.Options{Bytes: f.MemtableBytes, Reserve: b.Load, OffHeap: true}); err != nil {
			return err
		}
	}
	b.Apply(f.Mem, frame.Seq)
	f.Seq, f.Time = frame.Seq+uint64(b.Entries)-1, frame.Time
	return nil
}

// AddInPieces is Add, except that it spreads a large commit over several memtables
// where Add would make one large memtable. What Full is given may then end in the
// middle of a commit, so it must not be made durable.
func (f *Filler) AddInPieces(frame wal.Frame, b *batch.Batch) error {
	const entryBytes = 64 // about what a memtable adds to a key and a value
	pieceBytes := f.MemtableBytes / 4
	if b.Bytes+entryBytes*int64(b.Entries) <= pieceBytes {
		return f.Add(frame, b)
	}
	var e kv.Entry
	for d := (wire.Decoder{Rest: b.Data}); len(d.Rest) > 0; {
		start := d.Rest
		for size := int64(0); size < pieceBytes && len(d.Rest) > 0; {
			batch.Next(&d, &e)
			size += int64(len(e.Key) + len(e.Value) + entryBytes)
		}
		piece, err := batch.Parse(start[:len(start)-len(d.Rest)])
		if err != nil {
			return err
		}
		if err := f.Add(frame, &piece); err != nil {
			return err
		}
		frame.Seq += uint64(piece.Entries)
	}
	return nil
}
