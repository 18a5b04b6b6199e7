package memtable

import (
	"bytes"

	"github.com/varve/varve/internal/base/merge"
	"github.com/varve/varve/kv"
)

// A Cursor is a kv.Cursor over a table. Its entries point into the table. It
// may miss entries that are added after Reset.
//
// It merges two sources: the skiplist, and the nodes that were pending at Reset. One of
// those may have been linked since. Both sources then come to it at the same time, and
// the cursor yields it once.
type Cursor struct {
	table   *Table
	seq     uint64
	pending []ref // not sorted
	// placeholders makes the cursor stop at keys that have only newer versions.
	placeholders bool

	backward bool
	// linkedNode and pendingNode are where the two sources stand: at the current node or
	// beyond it, in the direction of travel. Zero means that a source is exhausted.
	linkedNode, pendingNode ref
	node, version           ref // of entry
	entry                   kv.Entry
	prefetcher
}

// YieldPlaceholders is for package lsm's scans. From now on, where a key has only
// versions above the cursor's sequence number, the cursor stops on a tombstone
// whose Seq is above kv.MaxSeq. No move then passes more than one key.
func (c *Cursor) YieldPlaceholders() { c.placeholders = true }

// Reset makes c a cursor over t that reads at seq, or kv.AllVersions. The table
// may be nil until the next Reset.
func (c *Cursor) Reset(t *Table, seq uint64) {
	c.table = t
	c.seq = seq
	c.pending = nil
	c.entry = kv.Entry{}
	if t == nil {
		return
	}
	// A cursor over all versions, such as that of a flush, says nothing of scans to
	// come. The flag is tested first so that scans do not all write to one cache line.
	if seq != kv.AllVersions && !t.Scanned() {
		t.scanned.Store(true)
	}
	c.pending = t.pendingNodes()
}

// SeekGE moves to the first entry at or after key.
func (c *Cursor) SeekGE(key []byte) *kv.Entry {
	c.backward = false
	c.prefetcher = prefetcher{}
	_, c.linkedNode = c.table.search(key, nil)
	c.pendingNode = c.nearestPending(func(k []byte) bool { return bytes.Compare(k, key) >= 0 })
	return c.settle()
}

// SeekLT moves to the last entry before key.
func (c *Cursor) SeekLT(key []byte) *kv.Entry {
	c.backward = true
	c.linkedNode, _ = c.table.search(key, nil)
	c.pendingNode = c.nearestPending(func(k []byte) bool { return bytes.Compare(k, key) < 0 })
	return c.settle()
}

// Last moves to the last entry.
func (c *Cursor) Last() *kv.Entry {
	t := c.table
	c.backward = true
	c.linkedNode = t.head
	for level := maxHeight - 1; level >= 0; level-- {
		for next := t.next(c.linkedNode, level); next != 0; next = t.next(next, level) {
			c.linkedNode = next
		}
	}
	c.pendingNode = c.nearestPending(func([]byte) bool { return true })
	return c.settle()
}

// Next moves to the next entry.
func (c *Cursor) Next() *kv.Entry {
	if c.backward {
		c.SeekGE(c.entry.Key)
	}
	if c.seq == kv.AllVersions {
		c.version = c.table.read(c.node, c.table.older(c.version), c.seq, &c.entry)
		if c.version != 0 {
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

// nearestPending returns the first pending node, in the direction of travel, among
// those whose keys ahead accepts. It returns zero if there is none.
func (c *Cursor) nearestPending(ahead func(key []byte) bool) (best ref) {
	for _, node := range c.pending {
		if key := c.table.key(node); ahead(key) && (best == 0 || c.nearer(key, c.table.key(best))) {
			best = node
		}
	}
	return best
}

// pass moves each source that is on the current node to its next one.
func (c *Cursor) pass() {
	t := c.table
	if c.node == c.pendingNode {
		passed := t.key(c.node)
		c.pendingNode = c.nearestPending(func(k []byte) bool { return c.nearer(passed, k) })
	}
	switch {
	case c.node != c.linkedNode:
		// The node came from the pending ones alone, and the skiplist is already beyond it.
	case c.backward:
		c.linkedNode = t.prev(c.node)
	default:
		c.linkedNode = t.next(c.node, 0)
		c.passed(t, c.node, c.linkedNode)
	}
}

// settle makes the nearer of the two sources' nodes the current one, and returns its
// entry. It passes nodes that have no version at c.seq, unless it yields placeholders.
func (c *Cursor) settle() *kv.Entry {
	for t := c.table; ; c.pass() {
		if c.linkedNode == t.head {
			c.linkedNode = 0
		}
		c.node = c.linkedNode
		if c.pendingNode != 0 && (c.node == 0 || c.nearer(t.key(c.pendingNode), t.key(c.node))) {
			c.node = c.pendingNode
		}
		if c.node == 0 {
			return nil
		}
		c.version = t.read(c.node, t.newest(c.node), c.seq, &c.entry)
		if c.version != 0 {
			return &c.entry
		}
		if c.placeholders {
			c.entry = merge.Placeholder(t.key(c.node))
			return &c.entry
		}
	}
}
