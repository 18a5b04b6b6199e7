package memtable

import "github.com/varve/varve/kv"

// A Cursor is a kv.Cursor over a table. Its entries point into the table. It
// may miss entries that are added while it is open.
type Cursor struct {
	table   *Table
	seq     uint64
	node    ref
	version ref
	entry   kv.Entry
}

// Reset makes c a cursor over t that reads at seq, or kv.AllVersions.
func (c *Cursor) Reset(t *Table, seq uint64) { *c = Cursor{table: t, seq: seq} }

// SeekGE moves to the first entry at or after key.
func (c *Cursor) SeekGE(key []byte) *kv.Entry {
	_, node := c.table.search(key, nil)
	return c.forward(node)
}

// SeekLT moves to the last entry before key.
func (c *Cursor) SeekLT(key []byte) *kv.Entry {
	node, _ := c.table.search(key, nil)
	return c.backward(node)
}

// Last moves to the last entry.
func (c *Cursor) Last() *kv.Entry {
	t := c.table
	node := t.head
	for level := maxHeight - 1; level >= 0; level-- {
		for next := t.next(node, level); next != 0; next = t.next(node, level) {
			node = next
		}
	}
	return c.backward(node)
}

// Next moves to the next entry.
func (c *Cursor) Next() *kv.Entry {
	if c.seq == kv.AllVersions && c.land(c.node, c.table.older(c.version)) {
		return &c.entry
	}
	return c.forward(c.table.next(c.node, 0))
}

// Prev moves to the entry before.
func (c *Cursor) Prev() *kv.Entry { return c.backward(c.table.prev(c.node)) }

// Err returns nil: memory does not fail.
func (c *Cursor) Err() error { return nil }

func (c *Cursor) land(node, version ref) bool {
	c.node, c.version = node, c.table.read(node, version, c.seq, &c.entry)
	return c.version != 0
}

func (c *Cursor) forward(node ref) *kv.Entry {
	for ; node != 0; node = c.table.next(node, 0) {
		if c.land(node, c.table.newest(node)) {
			return &c.entry
		}
	}
	return nil
}

func (c *Cursor) backward(node ref) *kv.Entry {
	for ; node != c.table.head; node = c.table.prev(node) {
		if c.land(node, c.table.newest(node)) {
			return &c.entry
		}
	}
	return nil
}
