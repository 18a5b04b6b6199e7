package tablecache

import (
	"bytes"

	"github.com/varve/varve/kv"
	"github.com/varve/varve/manifest"
	"github.com/varve/varve/sstable"
)

// A Run is a manifest.Run whose tables are held in a Set, and so can be read.
type Run struct {
	manifest.Run
	Tables           []*Table // in the same order as Run
	withRangeDeletes *Run     // the tables that have range deletes, or nil
}

func (r *Run) add(t *Table) {
	r.Run = append(r.Run, t.Table)
	r.Tables = append(r.Tables, t)
}

// Within returns the part of r that may have keys in [start, end). A nil end is
// unbounded. The range deletes of the result are still those of all of r.
func (r Run) Within(start, end []byte) Run {
	low, high := 0, len(r.Run)
	if len(start) > 0 {
		low = r.Search(start)
	}
	if end != nil {
		high = max(r.countBelow(end), low)
	}
	return Run{r.Run[low:high], r.Tables[low:high], r.withRangeDeletes}
}

// One returns a run that has only r's table i.
func (r Run) One(i int) Run {
	one := Run{Run: r.Run[i : i+1], Tables: r.Tables[i : i+1]}
	if r.Run[i].Spans > 0 {
		one.withRangeDeletes = new(one)
	}
	return one
}

// countBelow returns how many tables have a key below key.
func (r Run) countBelow(key []byte) int {
	i := r.Search(key)
	if i < len(r.Run) && bytes.Compare(r.Run[i].Smallest, key) < 0 {
		i++
	}
	return i
}

// tableFor returns the table whose bounds take in key, or nil.
func (r *Run) tableFor(key []byte) *Table {
	if i := r.Search(key); i < len(r.Run) && bytes.Compare(r.Run[i].Smallest, key) <= 0 {
		return r.Tables[i]
	}
	return nil
}

// Find is a point lookup in runs that are listed newest first. It returns the entry that
// l seeks, which may be a tombstone, and its table, from the first run that has one. It
// returns nil if none has, or if a range delete hides the key. The entry is valid until
// l ends or is used again.
func Find(runs []Run, l *sstable.Lookup, key []byte) (*kv.Entry, *Table, error) {
	for r := range runs {
		t := runs[r].tableFor(key)
		if t == nil {
			continue
		}
		e, deletedAt, err := t.find(l)
		if e != nil && e.Seq > deletedAt {
			return e, t, err
		}
		if deletedAt > 0 || err != nil {
			// A range delete hides the key in all the older runs too.
			return nil, nil, err
		}
	}
	return nil, nil, nil
}

// find returns t's entry for the key that l seeks, or nil, and the sequence number of
// t's newest range delete over that key, or zero.
func (t *Table) find(l *sstable.Lookup) (e *kv.Entry, deletedAt uint64, err error) {
	reader, err := t.readerFor(l)
	if err == nil && t.Spans > 0 {
		deletedAt, err = l.Deleted(reader)
	}
	// If the range delete is the table's newest write, no entry can be newer.
	if err == nil && deletedAt < t.MaxSeq {
		e, err = l.In(reader)
	}
	return e, deletedAt, err
}

// WrittenSince reports whether the key that l seeks has an entry or a range delete that
// is above seq. It reads only the tables that have such writes.
func WrittenSince(runs []Run, l *sstable.Lookup, key []byte, seq uint64) (bool, error) {
	for r := range runs {
		t := runs[r].tableFor(key)
		if t == nil || t.MaxSeq <= seq {
			continue
		}
		e, deletedAt, err := t.find(l)
		if err != nil {
			return false, err
		}
		if deletedAt > seq || e != nil && e.Seq > seq {
			return true, nil
		}
	}
	return false, nil
}
