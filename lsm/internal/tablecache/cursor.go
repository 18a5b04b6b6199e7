package tablecache

import (
	"github.com/varve/varve/kv"
	"github.com/varve/varve/sstable"
)

// A Cursor is a kv.Cursor over a run, like LevelDB's two-level iterator over a level. It
// opens a table only when it comes to it, and does not apply range deletes.
type Cursor struct {
	table sstable.Cursor
	run   Run
	seq   uint64
	at    int   // the index of the table that is open, or -1
	err   error // from opening that table
}

// Reset makes c a cursor over run that reads at seq, or kv.AllVersions.
func (c *Cursor) Reset(run Run, seq uint64) {
	c.run = run
	c.seq = seq
	c.at = -1
	c.err = nil
	c.table.Reset(nil, seq)
}

// YieldPlaceholders makes c stop on a merge.Placeholder in each block that has
// only entries which c cannot see.
func (c *Cursor) YieldPlaceholders() { c.table.YieldPlaceholders() }

// Cursors returns a cursor over every version in each of the runs.
func Cursors(runs []Run) []kv.Cursor { return CursorsAt(runs, kv.AllVersions) }

// CursorsAt returns a cursor for each of the runs that reads at seq.
func CursorsAt(runs []Run, seq uint64) []kv.Cursor {
	cursors := make([]kv.Cursor, len(runs))
	for i, run := range runs {
		c := new(Cursor)
		c.Reset(run, seq)
		cursors[i] = c
	}
	return cursors
}

// Err returns the error that stopped the cursor.
func (c *Cursor) Err() error {
	if c.err != nil {
		return c.err
	}
	return c.table.Err()
}

// open moves to table i, if there is one and nothing has failed.
func (c *Cursor) open(i int) bool {
	if i < 0 || i >= len(c.run.Tables) || c.Err() != nil {
		return false
	}
	if i != c.at {
		var reader *sstable.Reader
		reader, c.err = c.run.Tables[i].Reader()
		c.table.Reset(reader, c.seq)
		c.at = i
	}
	return c.err == nil
}

// openVisible moves to the nearest table, from i on in a direction, that is not
// wholly newer than the cursor's sequence number.
func (c *Cursor) openVisible(i, direction int) bool {
	for i >= 0 && i < len(c.run.Run) && c.run.Run[i].MinSeq > c.seq {
		i += direction
	}
	return c.open(i)
}

// SeekGE moves to the first entry at or after key.
func (c *Cursor) SeekGE(key []byte) *kv.Entry {
	if !c.openVisible(c.run.Search(key), +1) {
		return nil
	}
	return c.forward(c.table.SeekGE(key))
}

// SeekLT moves to the last entry before key.
func (c *Cursor) SeekLT(key []byte) *kv.Entry {
	if !c.openVisible(c.run.countBelow(key)-1, -1) {
		return nil
	}
	return c.backward(c.table.SeekLT(key))
}

// Last moves to the last entry.
func (c *Cursor) Last() *kv.Entry {
	if !c.openVisible(len(c.run.Tables)-1, -1) {
		return nil
	}
	return c.backward(c.table.Last())
}

// Next moves to the next entry.
func (c *Cursor) Next() *kv.Entry {
	if e := c.table.Next(); e != nil {
		return e
	}
	return c.forward(nil)
}

// Prev moves to the entry before.
func (c *Cursor) Prev() *kv.Entry { return c.backward(c.table.Prev()) }

// Nearby returns the entries around the cursor that the current table's cursor has ready.
// See sstable.Cursor.Nearby.
func (c *Cursor) Nearby() (before, after []kv.Entry) { return c.table.Nearby() }

// Shift moves by n of the entries that Nearby returned.
func (c *Cursor) Shift(n int) *kv.Entry { return c.table.Shift(n) }

// forward returns e, or if that is nil the first entry of the tables that follow.
func (c *Cursor) forward(e *kv.Entry) *kv.Entry {
	for e == nil && c.openVisible(c.at+1, +1) {
		e = c.table.SeekGE(nil)
	}
	return e
}

// backward returns e, or if that is nil the last entry of the tables that come before.
func (c *Cursor) backward(e *kv.Entry) *kv.Entry {
	for e == nil && c.openVisible(c.at-1, -1) {
		e = c.table.Last()
	}
	return e
}
