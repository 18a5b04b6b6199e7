package memtable

import (
	"bytes"

	"github.com/varve/varve/internal/base/merge"
	"github.com/varve/varve/internal/base/offheap"
	"github.com/varve/varve/kv"
)

// A Cursor is a kv.Cursor over a table. Its entries point into the table. It
// may miss entries that are added after Reset.
type Cursor struct {
	table *Table
	seq   uint64
	keys  int    // how many of the table's nodes the cursor needs
	order *order // of at least those
	// placeholders makes the cursor stop at keys that have only newer versions.
	placeholders bool

	// The nodes come from two sources, which share no key: the runs and the skiplist.
	merger merger
	list   *skiplist // nil if the cursor needs none
	listAt element   // the list's next element in the direction of travel, or zero
	// The cursor takes nodes from them early, and prefetches their versions, which lie all
	// over the arena. upcoming is a ring of those from passed up to taken.
	upcoming      [versionsAhead]ref
	passed, taken uint
	versionBytes  int // how much of each version to prefetch

	node, version ref // of entry
	entry         kv.Entry
}

const (
	// A seek prefetches two versions, since a short scan may need no more. Each step goes
	// one further, up to versionsAhead, which must be a power of two.
	versionsAhead = 8
	// maxPrefetchBytes is enough for most values. The processor follows longer ones itself.
	maxPrefetchBytes = 2 * cacheLineBytes
)

// YieldPlaceholders is for package lsm's scans. From now on, where a key has only
// versions above the cursor's sequence number, the cursor may stop on a tombstone
// whose Seq is above kv.MaxSeq. No move then passes more than one key.
func (c *Cursor) YieldPlaceholders() { c.placeholders = true }

// Reset makes c a cursor over t that reads at seq, or kv.AllVersions. The table
// may be nil until the next Reset.
func (c *Cursor) Reset(t *Table, seq uint64) {
	c.table = t
	c.seq = seq
	c.order, c.list = nil, nil
	c.entry = kv.Entry{}
	c.merger.reset(nil, 0, 0)
	if t == nil {
		return
	}
	// The flag is tested first so that scans do not all write to one cache line.
	if seq != kv.AllVersions && !t.Scanned() {
		t.scanned.Store(true)
	}
	c.keys = t.keysAt(seq)
	c.order = t.orderForReader(c.keys)
	c.versionBytes = int(min(versionBytes+t.LargestEntry(), maxPrefetchBytes))
}

// SeekGE moves to the first entry at or after key.
func (c *Cursor) SeekGE(key []byte) *kv.Entry {
	for _, r := range c.beginSeek(1) {
		c.merger.add(r, c.table.search(r, key))
	}
	if c.list != nil {
		c.listAt = c.list.seekGE(key)
	}
	return c.endSeek()
}

// SeekLT moves to the last entry before key.
func (c *Cursor) SeekLT(key []byte) *kv.Entry {
	for _, r := range c.beginSeek(-1) {
		c.merger.add(r, c.table.search(r, key)-1)
	}
	if c.list != nil {
		c.listAt = c.list.seekLT(key)
	}
	return c.endSeek()
}

// Last moves to the last entry.
func (c *Cursor) Last() *kv.Entry {
	for _, r := range c.beginSeek(-1) {
		c.merger.add(r, len(r.nodes)-1)
	}
	if c.list != nil {
		c.listAt = c.list.last()
	}
	return c.endSeek()
}

// Next moves to the next entry.
func (c *Cursor) Next() *kv.Entry {
	if c.merger.step < 0 {
		c.SeekGE(c.entry.Key)
	}
	if c.seq == kv.AllVersions {
		if older := c.table.older(c.version); older != 0 {
			c.version = c.table.read(c.node, older, c.seq, &c.entry)
			return &c.entry
		}
	}
	return c.advance()
}

// Prev moves to the entry before.
func (c *Cursor) Prev() *kv.Entry {
	if c.merger.step > 0 {
		return c.SeekLT(c.entry.Key)
	}
	return c.advance()
}

// Err returns nil: memory does not fail.
func (c *Cursor) Err() error { return nil }

// beginSeek empties both sources, and returns the runs that a seek must add to the merger.
func (c *Cursor) beginSeek(step int) []*run {
	runs := c.order.runsOf(c.keys)
	if len(runs) > 1 {
		c.table.noteSeek(c.keys)
		// A cursor that seeks often must gain from the joins that it pays for.
		if latest := c.table.order.Load(); latest != c.order && latest.has(c.keys) {
			c.order = latest
			runs = latest.runsOf(c.keys)
		}
	}
	c.merger.reset(c.table, len(c.order.prefix), step)
	c.list, c.listAt = c.order.listOf(c.keys), 0
	return runs
}

// endSeek moves to the first entry of the sources, which the seek has positioned.
func (c *Cursor) endSeek() *kv.Entry {
	c.merger.start()
	c.passed, c.taken = 0, 0
	return c.advance()
}

// nextNode takes the nearer of the two sources' next nodes, or returns zero at the end.
func (c *Cursor) nextNode() ref {
	if c.listAt == 0 {
		return c.merger.next()
	}
	t, step := c.table, c.merger.step
	node := c.list.node(c.listAt)
	if other := c.merger.peek(); other != 0 && bytes.Compare(t.key(other), t.key(node))*step < 0 {
		return c.merger.next()
	}
	if step > 0 {
		c.listAt = c.list.next(c.listAt, 0)
	} else {
		c.listAt = c.list.seekLT(t.key(node)) // The list has no links backwards.
	}
	return node
}

// take moves the next node, if there is one, to the end of c.upcoming.
func (c *Cursor) take() {
	node := c.nextNode()
	if node == 0 {
		return
	}
	c.upcoming[c.taken%versionsAhead] = node
	c.taken++
	version := c.table.arena[c.table.newest(node).offset():]
	last := min(c.versionBytes, len(version)) - 1
	offheap.Prefetch(&version[0])
	offheap.Prefetch(&version[last/2])
	offheap.Prefetch(&version[last])
}

// advance moves to the next node in the direction of travel, and returns its entry. It
// passes nodes that have no version at c.seq, unless it yields placeholders.
func (c *Cursor) advance() *kv.Entry {
	for t := c.table; ; {
		c.take()
		if c.taken-c.passed < versionsAhead {
			c.take()
		}
		if c.passed == c.taken {
			return nil
		}
		c.node = c.upcoming[c.passed%versionsAhead]
		c.passed++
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
