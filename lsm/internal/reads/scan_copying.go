package reads

import (
	"bytes"
	"slices"

	"github.com/varve/varve/internal/base/merge"
	"github.com/varve/varve/internal/base/spare"
	"github.com/varve/varve/kv"
	"github.com/varve/varve/lsm/internal/tablecache"
)

// A table cursor holds a block and its unpacked entries, so an iterator over ten runs
// holds several times the 64 KiB that it may take on top of the budget. A store has room
// for some such iterators. Any more are frugal: they read runs through copyingCursors.

// tableCursorBytes is about the most that a table cursor holds, if the keys are short.
const tableCursorBytes = 32 << 10

// mustBeFrugal reports whether s, which is being opened, has to do without table cursors
// of its own.
func (s *scan) mustBeFrugal(runs int) bool {
	room := s.store.cfg.IteratorBytes
	if room == 0 {
		return true
	}
	if runs <= s.grantedRuns {
		return false // It has the memory already, so most scans need not count the others.
	}
	// One cursor of short keys fits in what each iterator may take anyway.
	excess := s.cursorBytes(runs) - tableCursorBytes
	if int64(s.store.leases.count())*excess > room {
		return true
	}
	s.grantedRuns = runs
	return false
}

// cursorBytes returns about what the table cursors of so many runs would hold.
func (s *scan) cursorBytes(runs int) int64 {
	each := int64(tableCursorBytes)
	if s.longKeys {
		// A block has several keys however long they are, and a cursor spells them out.
		const keysPerCursor = 8
		var rawBytes, entries int64
		for _, t := range s.version.Tables {
			rawBytes += t.RawBytes
			entries += t.Entries
		}
		each += keysPerCursor * rawBytes / max(entries, 1)
	}
	return int64(runs) * each
}

// A batch of a copyingCursor ends once it has so many entries, or bytes of them.
const batchEntries, batchBytes = 16, 1 << 10

// lentCursors are the table cursors that copyingCursors borrow.
var lentCursors spare.Pool[tablecache.Cursor]

// A copyingCursor is a kv.Cursor over a run that holds only copies of a few entries. For
// each such batch it borrows a table cursor and seeks, so it is several times slower.
//
// A batch has all that the run yields for its last key, which may be an entry and some
// placeholders. The next batch can therefore start after that key.
type copyingCursor struct {
	run      tablecache.Run
	seq      uint64
	longKeys bool

	batch    []kv.Entry // in the direction of travel
	bytes    []byte     // the keys and values of batch
	at       int
	backward bool
	more     bool // the run goes on beyond batch
	// failure is the error that ended batch. It is reported only when a move gets there.
	failure error
}

// SeekGE moves to the first entry at or after key.
func (c *copyingCursor) SeekGE(key []byte) *kv.Entry {
	return c.refill(false, func(source *tablecache.Cursor) *kv.Entry { return source.SeekGE(key) })
}

// SeekLT moves to the last entry before key.
func (c *copyingCursor) SeekLT(key []byte) *kv.Entry {
	return c.refill(true, func(source *tablecache.Cursor) *kv.Entry { return source.SeekLT(key) })
}

// Last moves to the last entry.
func (c *copyingCursor) Last() *kv.Entry { return c.refill(true, (*tablecache.Cursor).Last) }

// Next moves to the next entry.
func (c *copyingCursor) Next() *kv.Entry {
	if !c.backward && !c.needsRefill() {
		c.at++
		return c.current()
	}
	key := c.current().Key
	return c.refill(false, func(source *tablecache.Cursor) *kv.Entry {
		e := source.SeekGE(key)
		for e != nil && bytes.Equal(e.Key, key) {
			e = source.Next()
		}
		return e
	})
}

// Prev moves to the entry before.
func (c *copyingCursor) Prev() *kv.Entry {
	if c.backward && !c.needsRefill() {
		c.at++
		return c.current()
	}
	return c.SeekLT(c.current().Key)
}

// Err returns the error that stopped the cursor.
func (c *copyingCursor) Err() error {
	if c.at < len(c.batch) {
		return nil
	}
	return c.failure
}

func (c *copyingCursor) needsRefill() bool { return c.more && c.at == len(c.batch)-1 }

func (c *copyingCursor) current() *kv.Entry {
	if c.at >= len(c.batch) {
		return nil
	}
	return &c.batch[c.at]
}

// refill replaces the batch with one that starts where seek leads, and returns its first
// entry. The old batch stays intact during seek, which may use one of its keys.
func (c *copyingCursor) refill(backward bool, seek func(*tablecache.Cursor) *kv.Entry) *kv.Entry {
	source := lentCursors.Get(c.longKeys)
	source.Reset(c.run, c.seq)
	source.YieldPlaceholders()
	step := source.Next
	if backward {
		step = source.Prev
	}

	e := seek(source)
	c.batch, c.bytes, c.at = c.batch[:0], c.bytes[:0], 0
	for e != nil && !c.endsBefore(e) {
		c.add(e)
		e = step()
	}
	c.backward = backward
	c.more = e != nil
	c.failure = source.Err()

	source.Reset(tablecache.Run{}, 0)
	lentCursors.Put(source, c.longKeys)
	return c.current()
}

// endsBefore reports whether the batch is complete without e. It ends early at a
// placeholder, since what lies beyond that may be costly and never wanted.
func (c *copyingCursor) endsBefore(e *kv.Entry) bool {
	if len(c.batch) == 0 {
		return false
	}
	last := &c.batch[len(c.batch)-1]
	full := len(c.batch) >= batchEntries || len(c.bytes) >= batchBytes || merge.IsPlaceholder(last)
	return full && !bytes.Equal(e.Key, last.Key)
}

// add copies e to the end of the batch.
func (c *copyingCursor) add(e *kv.Entry) {
	c.batch = append(c.batch, kv.Entry{Key: c.copyOf(e.Key), Value: c.copyOf(e.Value), Seq: e.Seq, Kind: e.Kind})
}

// copyOf returns a copy in c.bytes. If that has to grow, earlier copies stay valid in the
// old array.
func (c *copyingCursor) copyOf(b []byte) []byte {
	start := len(c.bytes)
	c.bytes = append(c.bytes, b...)
	return nonNil(slices.Clip(c.bytes[start:]))
}
