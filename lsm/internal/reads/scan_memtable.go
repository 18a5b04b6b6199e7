package reads

import (
	"slices"

	"github.com/varve/varve/internal/base/meter"
	"github.com/varve/varve/kv"
	"github.com/varve/varve/lsm/internal/storeerr"
	"github.com/varve/varve/memtable"
)

// maxEagerValueBytes is the longest value that a memtableCursor copies with its
// key. Copying so little costs less than taking the lock again for Value.
const maxEagerValueBytes = 256

// A memtableCursor is a kv.Cursor over a memtable, whose entries are copies.
//
// A memtable lies outside the heap, and is unmapped when the store closes. Neither
// the merge nor the program may then be left with a slice of it.
type memtableCursor struct {
	source memtable.Cursor
	lease  *lease
	err    error

	original   *kv.Entry // points into the memtable, so it needs lease.mu
	entry      kv.Entry
	key, value []byte
	// valueLeft says that entry has only the start of a long value, which is enough
	// to tell its expiry.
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

// copyAndUnlock ends a move that has come to e, which may be nil.
func (c *memtableCursor) copyAndUnlock(e *kv.Entry) *kv.Entry {
	if e == nil {
		c.lease.mu.Unlock()
		return nil
	}
	meter.Visit(1)
	value := e.Value
	c.valueLeft = len(value) > maxEagerValueBytes
	if c.valueLeft {
		value = value[:kv.ExpiryBytes]
	}
	c.key = append(c.key[:0], e.Key...)
	c.value = append(c.value[:0], value...)
	c.lease.mu.Unlock()

	c.original = e
	c.entry.Key, c.entry.Value = slices.Clip(c.key), slices.Clip(c.value)
	c.entry.Seq, c.entry.Kind = e.Seq, e.Kind
	return &c.entry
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
	return c.copyAndUnlock(c.source.SeekGE(key))
}

func (c *memtableCursor) SeekLT(key []byte) *kv.Entry {
	if !c.lock() {
		return nil
	}
	return c.copyAndUnlock(c.source.SeekLT(key))
}

func (c *memtableCursor) Last() *kv.Entry {
	if !c.lock() {
		return nil
	}
	return c.copyAndUnlock(c.source.Last())
}

func (c *memtableCursor) Next() *kv.Entry {
	if !c.lock() {
		return nil
	}
	return c.copyAndUnlock(c.source.Next())
}

func (c *memtableCursor) Prev() *kv.Entry {
	if !c.lock() {
		return nil
	}
	return c.copyAndUnlock(c.source.Prev())
}

func (c *memtableCursor) Err() error { return c.err }
