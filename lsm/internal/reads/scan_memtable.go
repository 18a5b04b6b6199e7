package reads

import (
	"github.com/varve/varve/internal/base/meter"
	"github.com/varve/varve/kv"
	"github.com/varve/varve/lsm/internal/storeerr"
	"github.com/varve/varve/memtable"
)

// maxEagerValueBytes is the longest value that a memtableCursor copies with its
// key. Copying so little costs less than taking the lock again for Value.
const maxEagerValueBytes = 256

// A window has at most maxWindowEntries, and takes no more once it has maxWindowBytes.
const maxWindowEntries, maxWindowBytes = 32, 2 << 10

// A memtableCursor is a kv.Cursor over a memtable, whose entries are copies.
//
// A memtable lies outside the heap, and is unmapped when the store closes. Neither
// the merge nor the program may then be left with a slice of it.
//
// A cursor that keeps moving forwards copies a window of entries under one lock, and the
// iterator hands those out as it does a block's. That takes a quarter off a long scan. The
// window grows with the distance from the last seek, so that a short scan copies little
// that it does not use.
type memtableCursor struct {
	source memtable.Cursor // on the window's last entry, unless exhausted
	lease  *lease
	err    error

	window    []kv.Entry
	at        int    // the current entry's index in window
	buffer    []byte // the window's keys and values
	exhausted bool   // the source has nothing beyond the window
	copied    int    // entries since the last seek

	// original is the source's entry if that has a long value, and otherwise nil. It points
	// into the memtable, so it needs lease.mu. Such an entry always ends the window.
	original *kv.Entry
	// valueLeft says that the current entry has only the start of a long value, which is
	// enough to tell its expiry.
	valueLeft bool
}

// reset makes c a cursor over mem, which may be nil, that reads at seq.
func (c *memtableCursor) reset(mem *memtable.Table, seq uint64, l *lease) {
	c.source.Reset(mem, seq)
	c.source.YieldPlaceholders()
	c.lease, c.err, c.original = l, nil, nil
}

// lock reports whether the memtable may be read. If so, lease.mu is now held.
func (c *memtableCursor) lock() bool {
	c.lease.mu.Lock()
	if c.lease.view == nil {
		c.lease.mu.Unlock()
		c.err = storeerr.ErrClosed
	}
	return c.err == nil
}

// copyAndUnlock ends a move that has brought the source to e, which may be nil. It fills
// the window with e and the entries after it, up to so many in all.
func (c *memtableCursor) copyAndUnlock(e *kv.Entry, entries int) *kv.Entry {
	c.window, c.buffer = c.window[:0], c.buffer[:0]
	c.original = nil
	for e != nil {
		c.copyEntry(e)
		if len(c.window) == entries || len(c.buffer) >= maxWindowBytes || c.original != nil {
			break
		}
		e = c.source.Next()
	}
	c.lease.mu.Unlock()

	c.exhausted = e == nil
	if len(c.window) == 0 {
		return nil
	}
	meter.Visit(len(c.window))
	c.copied += len(c.window)
	c.at = 0
	return c.Shift(0)
}

// copyEntry adds the source's entry to the window. If the buffer has to grow, the earlier
// entries keep the old one.
func (c *memtableCursor) copyEntry(e *kv.Entry) {
	value := e.Value
	if len(value) > maxEagerValueBytes {
		value = value[:kv.ExpiryBytes]
		c.original = e
	}
	keyAt := len(c.buffer)
	valueAt := keyAt + len(e.Key)
	end := valueAt + len(value)
	c.buffer = append(append(c.buffer, e.Key...), value...)
	c.window = append(c.window, kv.Entry{})
	entry := &c.window[len(c.window)-1]
	entry.Key, entry.Value = c.buffer[keyAt:valueAt:valueAt], c.buffer[valueAt:end:end]
	entry.Seq, entry.Kind = e.Seq, e.Kind
}

// Nearby returns the whole entries that follow the current one in the window. They stay
// valid while the cursor stays among them. It offers none before the current one.
func (c *memtableCursor) Nearby() (before, after []kv.Entry) {
	after = c.window[c.at+1:]
	if c.original != nil && len(after) > 0 {
		after = after[:len(after)-1]
	}
	return nil, after
}

// Shift moves n entries on, or back if n is negative, within the window.
func (c *memtableCursor) Shift(n int) *kv.Entry {
	c.at += n
	c.valueLeft = c.original != nil && c.at == len(c.window)-1
	return &c.window[c.at]
}

// appendPayload appends the whole value of the current entry to dst.
func (c *memtableCursor) appendPayload(dst []byte) ([]byte, error) {
	if !c.lock() {
		return dst, c.err
	}
	defer c.lease.mu.Unlock()
	return append(dst, c.original.Payload()...), nil
}

func (c *memtableCursor) SeekGE(key []byte) *kv.Entry {
	if !c.lock() {
		return nil
	}
	c.copied = 0
	return c.copyAndUnlock(c.source.SeekGE(key), 1)
}

func (c *memtableCursor) SeekLT(key []byte) *kv.Entry {
	if !c.lock() {
		return nil
	}
	c.copied = 0
	return c.copyAndUnlock(c.source.SeekLT(key), 1)
}

func (c *memtableCursor) Last() *kv.Entry {
	if !c.lock() {
		return nil
	}
	c.copied = 0
	return c.copyAndUnlock(c.source.Last(), 1)
}

func (c *memtableCursor) Next() *kv.Entry {
	if c.at+1 < len(c.window) {
		return c.Shift(1)
	}
	if c.exhausted || !c.lock() {
		return nil
	}
	return c.copyAndUnlock(c.source.Next(), min(1+c.copied/8, maxWindowEntries))
}

func (c *memtableCursor) Prev() *kv.Entry {
	if c.at+1 < len(c.window) || c.exhausted {
		// The source has gone beyond the current entry.
		return c.SeekLT(c.window[c.at].Key)
	}
	if !c.lock() {
		return nil
	}
	c.copied = 0
	return c.copyAndUnlock(c.source.Prev(), 1)
}

func (c *memtableCursor) Err() error { return c.err }
