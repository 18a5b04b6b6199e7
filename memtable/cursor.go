package memtable

import (
	"bytes"

	"github.com/varve/varve/internal/base/merge"
	"github.com/varve/varve/kv"
)

// A Cursor is a kv.Cursor over a table. Its entries point into the table. It
// may miss entries that are added after Reset.
//
// It merges the skiplist with the nodes that were pending at Reset, some of
// which may have been linked since.
type Cursor struct {
	table   *Table
	seq     uint64
	pending []ref
	// placeholders makes the cursor stop at keys that have only newer versions.
	placeholders bool

	backward bool
	// The nearest node of each kind at or beyond the current one, or zero.
	linked, loose ref
	node, version ref
	entry         kv.Entry
	prefetcher
}

// YieldPlaceholders is for package lsm's scans. From now on, where a key has only
// versions above the cursor's sequence number, the cursor stops on a tombstone
// whose Seq is above kv.MaxSeq. No move then passes more than one key.
func (c *Cursor) YieldPlaceholders() { c.placeholders = true }

// Reset makes c a cursor over t that reads at seq, or kv.AllVersions. The table
// may be nil until the next Reset.
func (c *Cursor) Reset(t *Table, seq uint64) {
	if c.table, c.seq, c.pending, c.entry = t, seq, nil, (kv.Entry{}); t == nil {
		return
	}
	if seq != kv.AllVersions && !t.Scanned() {
		t.scanned.Store(true)
	}
	c.pending = t.loose()
}

// SeekGE moves to the first entry at or after key.
func (c *Cursor) SeekGE(key []byte) *kv.Entry {
	c.backward, c.prefetcher = false, prefetcher{}
	_, c.linked = c.table.search(key, nil)
	c.loose = c.nearestLoose(func(k []byte) bool { return bytes.Compare(k, key) >= 0 })
	return c.settle()
}

// SeekLT moves to the last entry before key.
func (c *Cursor) SeekLT(key []byte) *kv.Entry {
	c.backward = true
	c.linked, _ = c.table.search(key, nil)
	c.loose = c.nearestLoose(func(k []byte) bool { return bytes.Compare(k, key) < 0 })
	return c.settle()
}

// Last moves to the last entry.
func (c *Cursor) Last() *kv.Entry {
	t := c.table
	c.backward, c.linked = true, t.head
	for level := maxHeight - 1; level >= 0; level-- {
		for next := t.next(c.linked, level); next != 0; next = t.next(next, level) {
			c.linked = next
		}
	}
	c.loose = c.nearestLoose(func([]byte) bool { return true })
	return c.settle()
}

// Next moves to the next entry.
func (c *Cursor) Next() *kv.Entry {
	if c.backward {
		c.SeekGE(c.entry.Key)
	}
	if c.seq == kv.AllVersions {
		if c.version = c.table.read(c.node, c.table.older(c.version), c.seq, &c.entry); c.version != 0 {
			return &c.entry
		}
	}
	c.pass()
	return c.settle()
}

// Prev moves to the entry before.
func (c *Cursor) Prev() *kv.Entry {
	if !c.backward {
		return c.SeekLT(c.entry.Key)
	}
	c.pass()
	return c.settle()
}

// Err returns nil: memory does not fail.
func (c *Cursor) Err() error { return nil }

// nearer reports whether the cursor comes to key a before key b.
func (c *Cursor) nearer(a, b []byte) bool {
	if c.backward {
		a, b = b, a
	}
	return bytes.Compare(a, b) < 0
}

func (c *Cursor) nearestLoose(ahead func(key []byte) bool) (best ref) {
	for _, node := range c.pending {
		if key := c.table.key(node); ahead(key) && (best == 0 || c.nearer(key, c.table.key(best))) {
			best = node
		}
	}
	return best
}

// pass leaves the current node behind.
func (c *Cursor) pass() {
	t := c.table
	if c.node == c.loose {
		passed := t.key(c.node)
		c.loose = c.nearestLoose(func(k []byte) bool { return c.nearer(passed, k) })
	}
	switch {
	case c.node != c.linked:
	case c.backward:
		c.linked = t.prev(c.node)
	default:
		c.linked = t.next(c.node, 0)
		c.passed(t, c.node, c.linked)
	}
}

// settle stops at the nearest node that has a version to show.
func (c *Cursor) settle() *kv.Entry {
	for t := c.table; ; c.pass() {
		if c.linked == t.head {
			c.linked = 0
		}
		if c.node = c.linked; c.loose != 0 && (c.node == 0 || c.nearer(t.key(c.loose), t.key(c.node))) {
			c.node = c.loose
		}
		if c.node == 0 {
			return nil
		}
		if c.version = t.read(c.node, t.newest(c.node), c.seq, &c.entry); c.version != 0 {
			return &c.entry
		}
		if c.placeholders {
			c.entry = merge.Placeholder(t.key(c.node))
			return &c.entry
		}
	}
}
