package wal

import (
	"encoding/binary"
	"errors"
	"sync"
	"sync/atomic"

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
	// MayPrepare, if set, is asked before space is taken ahead of the frames, up
	// to an offset. Without that space an Append is a plain write.
	MayPrepare func(end int64) bool
}

const (
	maxStepBytes    = 1 << 20
	hugeBytes       = 2 << 20  // a huge page; a log grows at most two ahead of its frames
	directBytes     = 16 << 10 // from here, a system call costs less than preparing the space
	maxStagingBytes = 256 << 10
)

var zeros [4096]byte

// A Writer appends frames to a log. Append, Mark and Size serve one goroutine
// at a time; Sync may run beside them.
//
// After a failure the end of the log is unknown, so every later Append fails.
// After a failed Sync the kernel may have dropped the pages, so every later
// Sync fails too.
type Writer struct {
	file vfs.File
	opts Options

	staging   []byte
	window    vfs.Mapping      // nil, or covers the log from its end to prepared
	next      chan vfs.Mapping // nil, or will give the window that starts at prepared
	prepared  int64            // no need to prepare space below this offset
	start     int64            // of the window
	syncsSeen int64            // when it was prepared
	recorded  int64            // the synced offset in the last frame
	appendErr error

	end     atomic.Int64
	dataEnd atomic.Int64 // of the last frame that is not a mark
	synced  atomic.Int64 // zero until the first Sync

	syncs atomic.Int64

	syncMu  sync.Mutex
	syncErr error
}

// Create starts a log in the empty file f, and syncs its stamp. The Writer
// owns f, which is closed if Create fails.
func Create(f vfs.File, opts Options) (*Writer, error) {
	stamp := format.AppendStamp(nil, wire.Stamp{ID: opts.ID, A: opts.Seq, B: uint64(opts.Time)})
	_, err := f.WriteAt(stamp, 0)
	if err == nil {
		err = f.Sync()
	}
	if err != nil {
		return nil, errors.Join(err, f.Close())
	}
	w := &Writer{file: f, opts: opts}
	w.end.Store(wire.StampBytes)
	return w, nil
}

// Size returns the offset of the end of the last frame.
func (w *Writer) Size() int64 { return w.end.Load() }

// Append writes a frame, of up to 1.5 GiB. It then survives the process, but not yet a power cut.
func (w *Writer) Append(f Frame) error {
	if len(f.Data) == 0 || len(f.Data) > maxFrameBytes {
		return errors.New("varve: a log frame is empty or too large")
	}
	err := w.append(header{seq: f.Seq - w.opts.Seq, time: uint64(f.Time - w.opts.Time)}, f.Data)
	if err == nil {
		w.dataEnd.Store(w.end.Load())
	}
	return err
}

// Mark records the last Sync in the log, as the next Append would, so that
// damage to what it covered is not taken for a torn tail. It writes nothing if a
// frame already has.
func (w *Writer) Mark() error {
	if w.recorded == w.synced.Load() {
		return w.appendErr
	}
	return w.append(header{}, nil)
}

func (w *Writer) append(h header, data []byte) error {
	if w.appendErr != nil {
		return w.appendErr
	}
	offset := w.end.Load()
	place := wire.Place(w.opts.ID, offset)
	w.recorded = w.synced.Load()
	h.dataBytes, h.synced = uint64(len(data)), uint64(w.recorded)
	b := h.append(w.staging[:0], place)
	if len(data) <= maxStagingBytes {
		b, data = append(b, data...), nil
	}
	w.staging = b
	sum := wire.Checksum(place, b[sumBytes:])
	if data != nil {
		sum = wire.Checksum(uint64(sum), data)
	}
	binary.LittleEndian.PutUint32(b, sum)
	w.appendErr = w.write(b, offset)
	if w.appendErr == nil && data != nil {
		w.appendErr = w.write(data, offset+int64(len(b)))
	}
	if w.appendErr == nil {
		w.end.Store(offset + int64(len(b)+len(data)))
	}
	return w.appendErr
}

func (w *Writer) write(b []byte, offset int64) error {
	if end := offset + int64(len(b)); end > w.prepared && len(b) < directBytes {
		w.prepare(offset, end)
	} else if end > w.prepared {
		w.unmap()
	}
	if w.window != nil && offset >= w.start {
		if _, err := w.window.WriteAt(b, offset); err == nil {
			return nil
		}
		w.unmap()
	}
	_, err := w.file.WriteAt(b, offset)
	return err
}

// prepare makes the next writes cheap. If it cannot, they are plain writes, and
// report what is wrong.
func (w *Writer) prepare(offset, end int64) {
	// A huge page makes a write to memory ten times cheaper than small ones do, but each sync
	// writes it whole.
	syncs, boundary := w.syncs.Load(), end&^(hugeBytes-1)
	huge := boundary >= offset && boundary > 0 && syncs-w.syncsSeen <= 1 && !w.opts.OftenSynced
	if w.syncsSeen = syncs; w.opts.MayPrepare != nil && !w.opts.MayPrepare(end+2*hugeBytes) {
		w.unmap()
		w.prepared = end + vfs.MapAlignment
		return
	}
	if huge {
		w.prepareHuge(boundary)
		return
	}
	w.unmap()
	step := min(end/4, maxStepBytes)
	w.prepared = (end + step + vfs.MapAlignment) &^ (vfs.MapAlignment - 1)
	if w.opts.OftenSynced {
		// Syncing blocks that already exist spares the file system's journal.
		// Page-sized writes keep the kernel from caching, and so from writing
		// back, the file in larger units.
		for offset < w.prepared {
			n, err := w.file.WriteAt(zeros[offset%int64(len(zeros)):], offset)
			if offset += int64(n); err != nil {
				break
			}
		}
		return
	}
	w.start, w.prepared = offset&^(vfs.MapAlignment-1), min(w.prepared, boundary+hugeBytes)
	w.window = w.mapWindow(w.start, w.prepared)
}

// mapWindow returns a mapping, or nil. A write to it costs a fraction of a system
// call. The space is reserved first, or a full disk would be a fault.
func (w *Writer) mapWindow(start, end int64) vfs.Mapping {
	if w.file.Allocate(start, end-start) == nil {
		if m, err := w.file.Map(start, int(end-start), true); err == nil {
			return m
		}
	}
	return nil
}

// prepareHuge moves to the huge page at start, and has another core clear the next.
func (w *Writer) prepareHuge(start int64) {
	if w.next == nil || w.prepared != start {
		w.unmap()
		w.mapNext(nil, start)
	}
	last := w.window
	w.window, w.start, w.prepared = <-w.next, start, start+hugeBytes
	w.mapNext(last, w.prepared)
}

func (w *Writer) mapNext(last vfs.Mapping, start int64) {
	next := make(chan vfs.Mapping, 1)
	w.next = next
	go func() {
		closeWindow(last)
		next <- w.mapWindow(start, start+hugeBytes)
	}()
}

func (w *Writer) unmap() {
	if closeWindow(w.window); w.next != nil {
		closeWindow(<-w.next)
	}
	w.window, w.next = nil, nil
}

func closeWindow(m vfs.Mapping) {
	if m != nil {
		_ = m.Close() // what was written is in the page cache either way
	}
}

// SyncedSize returns how much of the log is durable. After a Sync that is all of it
// but for a mark.
func (w *Writer) SyncedSize() int64 { return max(w.synced.Load(), wire.StampBytes) }

func (w *Writer) unsynced() bool { return w.dataEnd.Load() > w.synced.Load() }

// Sync makes durable the frames that were appended before the call.
func (w *Writer) Sync() error {
	w.syncMu.Lock()
	defer w.syncMu.Unlock()
	if w.syncErr == nil && w.unsynced() {
		end := w.end.Load()
		if w.syncErr = w.file.Sync(); w.syncErr == nil {
			w.synced.Store(end)
			w.syncs.Add(1)
		}
	}
	return w.syncErr
}

// Close closes the file without syncing it.
func (w *Writer) Close() error {
	w.syncMu.Lock()
	defer w.syncMu.Unlock()
	w.unmap()
	return w.file.Close()
}
