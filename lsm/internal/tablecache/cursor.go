package tablecache

import (
	"bytes"

	"github.com/varve/varve/kv"
	"github.com/varve/varve/sstable"
)

// Find returns the entry that l seeks, and its table, from the first of the runs
// that has one. It returns nil if none has, or if a range delete hides the key.
func Find(runs []Run, l *sstable.Lookup, key []byte) (*kv.Entry, *Table, error) {
	for r := range runs {
		t := runs[r].holding(key)
		if t == nil {
			continue
		}
		e, deleted, err := t.find(l)
		if e != nil && e.Seq > deleted {
			return e, t, err
		} else if deleted > 0 || err != nil {
			return nil, nil, err
		}
	}
	return nil, nil, nil
}

func (r *Run) holding(key []byte) *Table {
	if i := r.Search(key); i < len(r.Run) && bytes.Compare(r.Run[i].Smallest, key) <= 0 {
		return r.Tables[i]
	}
	return nil
}

// find returns t's entry, or nil, and the Seq of its range delete, or zero.
func (t *Table) find(l *sstable.Lookup) (e *kv.Entry, deleted uint64, err error) {
	reader, err := t.readerFor(l)
	if err == nil && t.Spans > 0 {
		deleted, err = l.Deleted(reader)
	}
	if err == nil && deleted < t.MaxSeq {
		e, err = l.In(reader)
	}
	return e, deleted, err
}

// WrittenSince reports whether the key that l seeks has an entry or a range
// delete that is above seq.
func WrittenSince(runs []Run, l *sstable.Lookup, key []byte, seq uint64) (bool, error) {
	for r := range runs {
		if t := runs[r].holding(key); t != nil && t.MaxSeq > seq {
			if e, deleted, err := t.find(l); err != nil || deleted > seq || e != nil && e.Seq > seq {
				return err == nil, err
			}
		}
	}
	return false, nil
}

// Within returns the part of r that may have keys in [start, end). A nil end is
// unbounded.
func (r Run) Within(start, end []byte) Run {
	low, high := 0, len(r.Run)
	if len(start) > 0 {
		low = r.Search(start)
	}
	if end != nil {
		high = max(r.below(end), low)
	}
	return Run{r.Run[low:high], r.Tables[low:high], r.spanned}
}

// One returns the run of r's table i.
func (r Run) One(i int) Run {
	one := Run{Run: r.Run[i : i+1], Tables: r.Tables[i : i+1]}
	if r.Run[i].Spans > 0 {
		one.spanned = new(one)
	}
	return one
}

// below returns how many tables have a key below key.
func (r Run) below(key []byte) int {
	i := r.Search(key)
	if i < len(r.Run) && bytes.Compare(r.Run[i].Smallest, key) < 0 {
		i++
	}
	return i
}

// A Cursor is a kv.Cursor over a run. It opens a table when it comes to it.
type Cursor struct {
	table sstable.Cursor
	run   Run
	seq   uint64
	at    int
	err   error
}

// Reset makes c a cursor over run that reads at seq, or kv.AllVersions.
func (c *Cursor) Reset(run Run, seq uint64) {
	c.run, c.seq, c.at, c.err = run, seq, -1, nil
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
	if !c.openVisible(c.run.below(key)-1, -1) {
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

// Nearby is that of the current table's cursor.
func (c *Cursor) Nearby() (before, after []kv.Entry) { return c.table.Nearby() }

// Shift is that of the current table's cursor.
func (c *Cursor) Shift(n int) *kv.Entry { return c.table.Shift(n) }

func (c *Cursor) forward(e *kv.Entry) *kv.Entry {
	for e == nil && c.openVisible(c.at+1, +1) {
		e = c.table.SeekGE(nil)
	}
	return e
}

func (c *Cursor) backward(e *kv.Entry) *kv.Entry {
	for e == nil && c.openVisible(c.at-1, -1) {
		e = c.table.Last()
	}
	return e
}
