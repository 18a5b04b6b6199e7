package wal

import (
	"encoding/binary"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"syscall"

	"github.com/varve/varve/internal/wire"
	"github.com/varve/varve/vfs"
)

// Options describe a new log.
type Options struct {
	ID uint64 // random, and not zero
	// Seq and Time should be at or a little below those of the first frame,
	// which keeps the frames' headers short.
	Seq  uint64
	Time int64
	// OftenSynced tunes the log for a Sync after every Append.
	OftenSynced bool
	// MayPrepare, if set, is asked before the file is preallocated up to the offset end.
	// If it refuses, Append writes with a plain system call.
	MayPrepare func(end int64) bool
}

// maxStagingBytes is the most data that is copied behind its header, so that the frame
// takes one write. Larger data is written from the caller's buffer, in a second write.
const maxStagingBytes = 256 << 10

// errInterrupted is the state of a Writer whose file panicked. It is set before
// each call to the file, and replaced by the result if the call returns.
var errInterrupted = fmt.Errorf("varve: an earlier write or sync of the log panicked: %w", syscall.EIO)

// A Writer appends frames to a write-ahead log, whose file it owns. Append, Mark and
// Size serve one goroutine at a time; Sync may run beside them.
//
// After a failure the end of the log is unknown, so every later Append fails. After a
// failed Sync the kernel may have dropped the pages, so every later Sync fails too. A
// panic in the file counts as a failure.
type Writer struct {
	file vfs.File
	opts Options

	// These belong to the goroutine that appends.
	tail      tail
	end       int64 // of the last frame
	staging   []byte
	recorded  int64 // the synced offset in the last frame
	lastTime  int64 // of the last frame that is not a mark
	appendErr error

	// These offsets only grow. Each is the end of a frame, and synced never exceeds
	// what is durable: the torn-tail rule in replay.go relies on both.
	dataEnd atomic.Int64 // of the last frame that is not a mark
	markEnd atomic.Int64 // of the last mark, or of the file's header
	synced  atomic.Int64 // zero until the first Sync

	// syncMu is held across a sync or a close of the file, and guards syncErr. It is
	// the Writer's only lock.
	syncMu  sync.Mutex
	syncErr error
}

// Create starts a log in the empty file f, and syncs its header. The Writer
// owns f, which is closed if Create fails.
func Create(f vfs.File, opts Options) (*Writer, error) {
	h := fileHeader{id: opts.ID, baseSeq: opts.Seq, baseTime: opts.Time}
	_, err := f.WriteAt(h.append(nil), 0)
	if err == nil {
		err = f.Sync()
	}
	if err != nil {
		return nil, errors.Join(err, f.Close())
	}
	w := &Writer{file: f, opts: opts, tail: newTail(f, opts), end: wire.HeaderBytes}
	w.markEnd.Store(wire.HeaderBytes)
	return w, nil
}

// Size returns the offset of the end of the last frame.
func (w *Writer) Size() int64 { return max(w.dataEnd.Load(), w.markEnd.Load()) }

// Append writes a frame of up to 1.5 GiB. The frame then survives a crash of the
// process. It survives a power cut only after a Sync.
func (w *Writer) Append(f Frame) error {
	if len(f.Data) == 0 || len(f.Data) > maxFrameBytes {
		return errors.New("varve: a log frame is empty or too large")
	}
	if f.Time != w.lastTime {
		w.lastTime = f.Time
		w.tail.bypassMapping = true
	}
	err := w.append(header{seq: f.Seq - w.opts.Seq, time: uint64(f.Time - w.opts.Time)}, f.Data)
	if err == nil {
		w.dataEnd.Store(w.end)
	}
	return err
}

// Mark appends a frame with no data, which records the last Sync as the next Append
// would. Damage to what that Sync covered is then not taken for a torn tail. Mark writes
// nothing if a frame has already recorded the Sync.
func (w *Writer) Mark() error {
	if w.recorded == w.synced.Load() {
		return w.appendErr
	}
	err := w.append(header{}, nil)
	if err == nil {
		w.markEnd.Store(w.end)
	}
	return err
}

func (w *Writer) append(h header, data []byte) error {
	if w.appendErr != nil {
		return w.appendErr
	}
	w.appendErr = errInterrupted
	offset := w.end
	if w.recorded != w.synced.Load() {
		w.noticeSync(offset)
	}
	place := wire.Place(w.opts.ID, offset)
	h.dataBytes = uint64(len(data))
	h.synced = uint64(w.recorded)
	b := h.append(w.staging[:0], place)
	if len(data) <= maxStagingBytes {
		b = append(b, data...)
		data = nil
	}
	w.staging = b
	sum := wire.Checksum(place, b[sumBytes:])
	if data != nil {
		sum = wire.Checksum(uint64(sum), data)
	}
	binary.LittleEndian.PutUint32(b, sum)
	err := w.tail.write(b, offset)
	if err == nil && data != nil {
		err = w.tail.write(data, offset+int64(len(b)))
	}
	if err == nil {
		w.end = offset + int64(len(b)+len(data))
	}
	w.appendErr = err
	return err
}

// noticeSync runs before the first frame after a Sync, which will lie at offset.
// It keeps the next Sync from writing much more than the frames that are new.
func (w *Writer) noticeSync(offset int64) {
	previous := w.recorded
	w.recorded = w.synced.Load()
	syncedBytes := w.recorded - previous
	streaming := w.unsynced() && syncedBytes >= hugeBurstBytes
	if w.opts.OftenSynced || streaming {
		// The first kind of log has no bursts. In the second, each sync writes so much
		// that the pages prepared ahead add little.
		return
	}
	if w.unsynced() && syncedBytes < hugeBytes && offset < w.tail.hugeEnd {
		// Frames arrive while each sync runs, so the page is never clean, and only a
		// clean page can be dropped. This happens at most twice, and syncs few frames.
		_ = w.Sync() // The next caller of Sync is given the error.
		w.recorded = w.synced.Load()
	}
	w.tail.restart(offset, !w.unsynced())
}

// SyncedSize returns how much of the log is durable. After a Sync that is all of it,
// except perhaps a final mark.
func (w *Writer) SyncedSize() int64 { return max(w.synced.Load(), wire.HeaderBytes) }

// unsynced reports whether some commit is not yet durable. A mark alone is not worth a
// sync.
func (w *Writer) unsynced() bool { return w.dataEnd.Load() > w.synced.Load() }

// Sync makes durable the frames that were appended before the call.
func (w *Writer) Sync() error {
	w.syncMu.Lock()
	defer w.syncMu.Unlock()
	if w.syncErr == nil && w.unsynced() {
		// Frames that are appended during the sync may miss it, so the end is read first.
		end := w.Size()
		w.syncErr = errInterrupted
		w.syncErr = w.file.Sync()
		if w.syncErr == nil {
			w.synced.Store(end)
		}
	}
	return w.syncErr
}

// Close closes the file without syncing it.
func (w *Writer) Close() error {
	w.syncMu.Lock()
	defer w.syncMu.Unlock()
	return errors.Join(w.tail.close(), w.file.Close())
}
