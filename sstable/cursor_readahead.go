package sstable

import (
	"runtime"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/varve/varve/internal/frame"
	"github.com/varve/varve/kv"
)

const (
	// After scanBlocks blocks in a row, a cursor is taken to be scanning. Where it then
	// has to read the file, it reads ahead by as much as it has read so far, up to
	// maxAheadBytes.
	scanBlocks    = 6
	maxAheadBytes = 128 << 10
	// A program may keep any number of iterators open, so their cursors share this
	// many buffers in the whole process. One that gets none reads block by block.
	maxSharedAheadBuffers = 32
)

// An aheadBuffer holds bytes of a table that a scanning cursor is about to need.
type aheadBuffer struct {
	bytes  []byte
	start  int64 // the offset of bytes in the table
	shared bool  // it counts toward maxSharedAheadBuffers
}

// sharedAheadBuffers holds the read-ahead buffers of all cursors but those of
// compactions.
var sharedAheadBuffers struct {
	idle sync.Pool
	// allocated falls when the garbage collector frees a buffer, so a cursor that
	// is dropped without a Reset does not keep its share for good.
	allocated atomic.Int32
}

// newAheadBuffer returns an empty buffer for a cursor that reads at seq, or nil if
// there is none to spare.
func newAheadBuffer(seq uint64) *aheadBuffer {
	if seq == kv.AllVersions {
		return new(aheadBuffer) // Compactions are few, and the budget allows for them.
	}
	if b, ok := sharedAheadBuffers.idle.Get().(*aheadBuffer); ok {
		return b
	}
	allocated := &sharedAheadBuffers.allocated
	n := allocated.Load()
	if n >= maxSharedAheadBuffers || !allocated.CompareAndSwap(n, n+1) {
		return nil
	}
	b := &aheadBuffer{bytes: make([]byte, 0, maxAheadBytes), shared: true}
	runtime.AddCleanup(b, func(allocated *atomic.Int32) { allocated.Add(-1) }, allocated)
	return b
}

// resetAhead forgets what was read ahead, and gives a shared buffer back.
func (c *Cursor) resetAhead() {
	if c.ahead == nil {
		return
	}
	c.ahead.bytes = c.ahead.bytes[:0]
	if c.ahead.shared {
		sharedAheadBuffers.idle.Put(c.ahead)
		c.ahead = nil
	}
}

// readAhead returns the frame at x from the read-ahead buffer, which it refills if need
// be. If it returns nil, the caller reads the frame alone. A failed read is not an error
// here, because a fault further on must not keep this block from being read.
func (c *Cursor) readAhead(x frame.Extent, direction int) []byte {
	n := x.End - x.Start
	if c.blocksSinceSeek < scanBlocks || n < frame.HeaderBytes || n > maxAheadBytes || x.End > c.reader.Size {
		return nil
	}
	if c.ahead == nil {
		c.ahead = newAheadBuffer(c.seq)
	}
	b := c.ahead
	if b == nil {
		return nil
	}
	if x.Start < b.start || x.End > b.start+int64(len(b.bytes)) {
		n = min(n*int64(c.blocksSinceSeek), maxAheadBytes)
		b.start = x.Start
		if direction < 0 {
			b.start = max(x.End-n, 0)
		}
		n = min(n, c.reader.Size-b.start)
		b.bytes = slices.Grow(b.bytes[:0], int(n))[:n]
		var err error
		c.unpinned(func() { err = c.reader.ReadFull(b.bytes, b.start) })
		if err != nil {
			b.bytes = b.bytes[:0]
			return nil
		}
	}
	return b.bytes[x.Start-b.start : x.End-b.start]
}
