// Package recovery replays a store's write-ahead logs: it reads the commits that have not
// been flushed to tables.
//
// Logs reads the commits in order, and tells what a crash leaves from damage. A Filler
// puts them into memtables. A read-only store cannot flush those, so if they do not fit
// its memory, a Spiller writes them as temporary tables, which a Scratch keeps out of the
// store's directory.
package recovery

import (
	"errors"
	"fmt"

	"github.com/varve/varve/internal/format/batch"
	"github.com/varve/varve/internal/format/catalog"
	"github.com/varve/varve/kv"
	"github.com/varve/varve/manifest"
	"github.com/varve/varve/wal"
)

// maxCommitSeq is above any sequence number that a store reaches. Refusing a higher one
// ensures that the writes which follow it cannot overflow.
const maxCommitSeq = kv.MaxSeq / 2

// A Func is given a commit. Both arguments are valid only during the call. The frame's
// data may be compressed, and the batch never is.
type Func func(wal.Frame, *batch.Batch) error

// A Tail is the part of a log, from Offset on, that replay drops because a crash left it,
// or an earlier log, incomplete.
type Tail struct {
	File   string
	Offset int64
}

// Logs gives fn the commits after sequence number seq, in order, and returns the tails
// that it dropped. The logs are listed oldest first.
//
// Replay stops at the first hole in the log, where sequence numbers are missing, so that
// the store always holds a prefix of its commits. A power cut leaves a hole if it loses the
// unsynced end of one log and keeps some of the next. But no log is synced before those
// that precede it, so a hole before a log that has been synced is damage, and an error.
func Logs(dir catalog.Dir, logs []manifest.File, seq uint64, fn Func) (dropped []Tail, err error) {
	return LogsBesideTables(dir, logs, seq, seq, fn)
}

// LogsBesideTables is Logs for a caller that replays commits which may have been flushed
// already. The tables hold the writes up to flushedSeq, so the logs may lack any of those
// without having a hole. An ingestion, for one, takes sequence numbers that are in no log.
func LogsBesideTables(dir catalog.Dir, logs []manifest.File, seq, flushedSeq uint64, fn Func) (dropped []Tail, err error) {
	var hole error       // describes the first hole, once there is one
	var previousEnd Tail // of the previous log, which is where a hole is reported
	for _, log := range logs {
		name := dir.Join(catalog.Log.Name(log.Number))
		if previousEnd.File == "" {
			previousEnd.File = name
		}
		followsHole := false // whether this log has commits after the hole
		summary, err := Log(dir, log, func(f wal.Frame, b *batch.Batch) error {
			if hole == nil && f.Seq > max(seq, flushedSeq)+1 {
				reason := fmt.Sprintf("writes %d to %d are missing", seq+1, f.Seq-1)
				hole = &kv.CorruptError{File: previousEnd.File, Offset: previousEnd.Offset, Reason: reason}
			}
			if hole != nil {
				followsHole = true
				return nil
			}
			if f.Seq <= seq {
				return nil // The commit has been flushed.
			}
			seq = f.Seq + uint64(b.Entries) - 1
			return fn(f, b)
		})
		end := Tail{File: name, Offset: summary.End}
		switch {
		case err != nil:
			return dropped, err
		case followsHole && summary.Synced:
			return dropped, hole
		case followsHole:
			dropped = append(dropped, Tail{File: name})
		case summary.Torn:
			dropped = append(dropped, end)
		}
		previousEnd = end
	}
	return dropped, nil
}

// Log gives fn each commit in one log.
func Log(dir catalog.Dir, log manifest.File, fn Func) (wal.Summary, error) {
	file, size, err := dir.Open(catalog.Log.Name(log.Number))
	if err != nil {
		return wal.Summary{}, err
	}
	defer func() { _ = file.Close() }() // It was only read.
	name := dir.Join(catalog.Log.Name(log.Number))
	var b batch.Batch
	var expander batch.Expander
	return wal.Replay(wal.Log{File: file, Size: size, Name: name, ID: log.ID, Length: log.Size}, func(f wal.Frame) (err error) {
		b, err = expander.Parse(f.Data)
		switch {
		case errors.Is(err, kv.ErrNewerFormat):
			return fmt.Errorf("%w (%s has an unknown kind of write)", err, name)
		case err != nil || f.Seq == 0 || f.Seq > maxCommitSeq:
			return &kv.CorruptError{File: name, Offset: f.Offset, Reason: "malformed commit"}
		}
		return fn(f, &b)
	})
}

// Discard is the Func of a caller that only checks.
func Discard(wal.Frame, *batch.Batch) error { return nil }
