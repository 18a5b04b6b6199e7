package sstable

import (
	"github.com/varve/varve/internal/base/merge"
	"github.com/varve/varve/internal/base/meter"
	"github.com/varve/varve/internal/base/offheap"
	"github.com/varve/varve/kv"
)

// A Cursor is an iterator over a table, and a kv.Cursor. It serves one goroutine. Its
// entries point into its own buffers, so it keeps nothing in the cache pinned between
// moves.
//
// Its place has three levels: a block of the table (pos), a window of that block
// (window), and an entry of that window (at).
type Cursor struct {
	fetcher
	reader *Reader
	seq    uint64
	err    error

	// placeholders makes the cursor stop at windows that have nothing to yield.
	placeholders bool

	pos         position
	pageRecords int // in the index page of pos
	block       block
	blockStart  int64 // in the file
	loaded      unpacked
	// loaded is the entries of block from window, which is at a restart point, up to windowEnd.
	window, windowEnd int
	at                int // in loaded.entries

	blocksSinceSeek int          // shows whether the cursor is scanning
	ahead           *aheadBuffer // or nil
}

// YieldPlaceholders is for package lsm's scans. From now on, where many entries in a row
// are not visible, the cursor stops on a placeholder: a tombstone whose Seq is above
// kv.MaxSeq. No single move then reads more than a few blocks.
func (c *Cursor) YieldPlaceholders() { c.placeholders = true }

// Reset makes c a cursor over r that reads at seq, or kv.AllVersions. It keeps
// its buffers, if they are small, and r may be nil until the next Reset.
func (c *Cursor) Reset(r *Reader, seq uint64) {
	c.reader = r
	c.seq = seq
	c.err = nil
	c.indexOf = nil
	c.block = block{}
	c.resetAhead()
	if dropIfLarge(&c.stored, &c.data) {
		c.loaded = unpacked{} // It points into the buffers, and would keep them alive.
	}
}

// Err returns the error of the last move.
func (c *Cursor) Err() error { return c.err }

// SeekGE moves to the first entry at or after key.
func (c *Cursor) SeekGE(key []byte) *kv.Entry {
	if !c.seek(key) || !c.unpackFrom(c.block.restartBelow(key)) {
		return nil
	}
	c.at = c.loaded.search(key) - 1
	return c.Next()
}

// SeekLT moves to the last entry before key.
func (c *Cursor) SeekLT(key []byte) *kv.Entry {
	if c.seek(key) && c.unpackUpTo(c.block.restartBelow(key)+restartInterval) {
		c.at = c.loaded.search(key)
		return c.Prev()
	}
	if c.err != nil {
		return nil
	}
	return c.Last()
}

// Last moves to the last entry.
func (c *Cursor) Last() *kv.Entry {
	c.blocksSinceSeek = 0
	c.err = nil
	// The cursor steps back from an empty block beyond the end of the table.
	c.pos = position{c.reader.root.count(), 0}
	c.block = block{}
	c.window, c.windowEnd = 0, 0
	c.at = 0
	return c.Prev()
}

// Next moves to the next entry.
func (c *Cursor) Next() *kv.Entry {
	for c.at++; c.at >= len(c.loaded.entries); c.at = 0 {
		if !c.advance(+1) {
			return nil
		}
	}
	return &c.loaded.entries[c.at]
}

// Prev moves to the entry before.
func (c *Cursor) Prev() *kv.Entry {
	for c.at--; c.at < 0; c.at = len(c.loaded.entries) - 1 {
		if !c.advance(-1) {
			return nil
		}
	}
	return &c.loaded.entries[c.at]
}

// Nearby returns the entries before and after the current one in its window. They
// stay valid while the cursor stays among them.
func (c *Cursor) Nearby() (before, after []kv.Entry) {
	return c.loaded.entries[:c.at], c.loaded.entries[c.at+1:]
}

// Shift moves n entries on, or back if n is negative, among those nearby.
func (c *Cursor) Shift(n int) *kv.Entry {
	c.at += n
	return &c.loaded.entries[c.at]
}

// pinCache pins the cache, unless the cursor is to bypass it, so as not to evict the
// blocks that gets use. A compaction's cursor, which reads every version, always does. One
// that is scanning does unless the cache has room for the whole store.
func (c *Cursor) pinCache() {
	pages := c.reader.cache.pages()
	if c.seq != kv.AllVersions && (c.blocksSinceSeek < scanBlocks || pages.HoldsAll()) {
		c.pin = pages.Pin()
	}
}

// seek loads the first block that may hold key or anything after it.
func (c *Cursor) seek(key []byte) bool {
	c.blocksSinceSeek = 0
	c.err = nil
	c.pinCache()
	defer c.unpin(c.reader.cache)
	c.pos.page, c.err = c.findPage(c.reader, key)
	if c.err != nil || c.pos.page == c.reader.root.count() {
		return false
	}
	x, ok := c.index()
	if !ok {
		return false
	}
	c.pos.record = min(x.searchPage(key), x.count()-1)
	return c.load(x, +1)
}

// advance unpacks the next window that may have an entry to yield. The direction is +1
// or -1. It returns false at either end of the table, and after an error.
func (c *Cursor) advance(direction int) bool {
	if run, ok := c.currentVersionRun(); ok {
		if !c.passVersionRun(run, direction) {
			return false
		}
	} else if direction > 0 && c.windowEnd < c.block.count {
		from := c.windowEnd
		for c.intervalIsHidden(from) {
			from += restartInterval
		}
		return c.unpackFrom(from)
	} else if direction < 0 && c.window > 0 {
		to := c.window
		for c.intervalIsHidden(to - restartInterval) {
			to -= restartInterval
		}
		return c.unpackUpTo(to)
	}
	if !c.step(direction) {
		return false
	}
	if direction < 0 {
		return c.unpackUpTo(c.block.count)
	}
	return c.unpackFrom(0)
}

// unpackFrom unpacks the window that starts at a restart point.
func (c *Cursor) unpackFrom(from int) bool { return c.unpackWindow(from, from+windowEntries) }

// unpackUpTo unpacks the window that ends at a restart point, or at the end of the block.
func (c *Cursor) unpackUpTo(to int) bool {
	from := max(to-windowEntries, 0)
	return c.unpackWindow(from-from%restartInterval, to)
}

// unpackWindow sets loaded to the entries of the current block from one index up to another.
func (c *Cursor) unpackWindow(from, to int) bool {
	to = min(to, c.block.count)
	hasOlderVersions := c.reader.props.Keys != c.reader.props.Entries
	lead := from
	if from > 0 && hasOlderVersions && c.seq != kv.AllVersions {
		lead -= restartInterval // to learn whether the window starts with an older version
	}
	if !c.loaded.unpack(&c.block, lead, to) {
		c.err = c.reader.malformedBlock(c.blockStart)
		return false
	}
	c.window, c.windowEnd = from, to
	if c.seq == kv.AllVersions {
		return true
	}
	meter.Visit(to - lead)
	if hasOlderVersions || c.loaded.maxSeq > c.seq {
		var newerSeq uint64
		if lead == 0 {
			newerSeq = c.block.newerSeq
		}
		c.loaded.keepVisible(c.seq, newerSeq, from-lead)
	}
	if len(c.loaded.entries) == 0 && c.placeholders {
		c.loaded.entries = append(c.loaded.entries, merge.Placeholder(c.loaded.lastKey))
	}
	return true
}

// step loads the next block in the given direction.
func (c *Cursor) step(direction int) bool {
	c.blocksSinceSeek++
	c.pinCache()
	defer c.unpin(c.reader.cache)
	c.pos.record += direction
	if c.pos.record < 0 {
		c.pos.page-- // The record is set below, once that page's count is known.
	}
	for ; c.pos.page >= 0 && c.pos.page < c.reader.root.count(); c.pos = (position{c.pos.page + 1, 0}) {
		x, ok := c.index()
		if !ok {
			return false
		}
		if c.pos.record < 0 {
			c.pos.record = x.count() - 1
		}
		if c.pos.record < x.count() {
			return c.load(x, direction)
		}
	}
	return false
}

// index fetches the index page of c.pos.
func (c *Cursor) index() (x index, ok bool) {
	x, c.err = c.fetchIndex(c.reader, c.pos.page)
	return x, c.err == nil
}

// load sets c.block to the block at c.pos, which the index page x lists.
func (c *Cursor) load(x index, direction int) bool {
	// The index page is not valid once a block has been read.
	r, at, id := c.reader, x.extent(c.pos.record), c.reader.blockID(c.pos)
	c.pageRecords = x.count()
	c.blockStart = at.Start
	cached := c.cachedBlock(r, id, at, true, &c.block)
	c.prefetchNext(x, direction)
	if cached {
		return true
	}
	stored := c.readAhead(at, direction)
	if stored == nil {
		stored, c.err = c.read(r, at, &c.stored)
	}
	if c.err != nil {
		return false
	}
	var data []byte
	if data, c.err = c.decode(r, stored, at.Start, &c.block); c.err != nil {
		return false
	}
	scannedAgain := c.seq != kv.AllVersions && r.cache.pages().HoldsAll() && r.isScannedAgain(at)
	if c.blocksSinceSeek < scanBlocks || scannedAgain {
		c.offer(r, id, data)
	}
	return true
}

// prefetchNext starts to bring the block after the one at c.pos from memory to the
// processor. A short scan would otherwise wait for that at each block.
func (c *Cursor) prefetchNext(x index, direction int) {
	next := position{c.pos.page, c.pos.record + direction}
	if next.record < 0 || next.record >= x.count() {
		return
	}
	if page := c.pin.Get(c.reader.blockID(next), 0); page != nil {
		offheap.PrefetchAll(page)
	} else if c.blocksSinceSeek < scanBlocks {
		c.reader.prefetch(x.extent(next.record))
	}
}
