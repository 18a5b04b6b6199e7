// Package manifest records which files make up a store.
//
// The manifest is one small file that holds the whole Version and is replaced
// atomically, so it has no torn tail and does not grow.
package manifest

import (
	"bytes"
	"fmt"
	"slices"
	"sort"
)

// Levels is the number of levels. Data settles in the last.
const Levels = 7

// A File is a numbered file of a store. Numbers are never used twice.
type File struct {
	Number uint64
	ID     uint64 // random; the file records it too
	// Size is the file's length. For a log it is zero, until the log is
	// finished and synced.
	Size int64
}

// A Run is tables in the order of their keys, no two of which share a key.
type Run []*Table

// Bytes returns the size of the tables.
func (r Run) Bytes() (n int64) {
	for _, t := range r {
		n += t.Size
	}
	return n
}

// Search returns the index of the first table with a key at or after key.
func (r Run) Search(key []byte) int {
	low, high := 0, len(r)
	for low < high {
		if mid := int(uint(low+high) / 2); bytes.Compare(r[mid].Largest, key) < 0 {
			low = mid + 1
		} else {
			high = mid
		}
	}
	return low
}

// Overlapping returns the tables that reach into [smallest, largest].
func (r Run) Overlapping(smallest, largest []byte) Run {
	r = r[r.Search(smallest):]
	return r[:sort.Search(len(r), func(i int) bool { return bytes.Compare(r[i].Smallest, largest) > 0 })]
}

// A Version is the state of a store. It is not changed once it is in use.
//
// Of two tables that hold a key, the one in the lower-numbered level, or later
// in level 0, has the newest version.
type Version struct {
	NextNumber uint64
	// FlushedSeq is where the tables end and the logs take over.
	FlushedSeq uint64
	Logs       []File // oldest first
	// Level0 holds flushed tables, oldest first. They may overlap.
	Level0 []*Table
	// Deeper holds the other levels, by number. Deeper[0] is empty.
	Deeper [Levels]Run
}

func (v *Version) level(level int) []*Table {
	if level == 0 {
		return v.Level0
	}
	return v.Deeper[level]
}

// Tables yields each table with its level.
func (v *Version) Tables(yield func(int, *Table) bool) {
	for level := range Levels {
		for _, t := range v.level(level) {
			if !yield(level, t) {
				return
			}
		}
	}
}

// TableBytes returns the size of all the tables.
func (v *Version) TableBytes() (n int64) {
	for _, t := range v.Tables {
		n += t.Size
	}
	return n
}

// Stack groups tables that are listed oldest first into runs, newest first.
// Neighbours that do not overlap share a run, and so cost a reader as one.
func Stack(tables []*Table) []Run {
	var runs []Run
	for _, t := range slices.Backward(tables) {
		if len(runs) == 0 || len(runs[len(runs)-1].Overlapping(t.Smallest, t.Largest)) > 0 {
			runs = append(runs, nil)
		}
		run := &runs[len(runs)-1]
		*run = slices.Insert(*run, run.Search(t.Smallest), t)
	}
	return runs
}

// Runs returns all the tables, in the order in which a reader consults them.
func (v *Version) Runs() []Run {
	runs := Stack(v.Level0)
	for _, run := range v.Deeper {
		if len(run) > 0 {
			runs = append(runs, run)
		}
	}
	return runs
}

// An Edit is a change to a Version.
type Edit struct {
	FlushedSeq uint64   // unless lower than before
	Remove     []uint64 // the numbers of logs and tables
	Logs       []File   // to add, or to replace those with the same numbers
	Level      int
	Tables     []*Table // to add to Level
}

// Apply returns v as changed by e.
func (v *Version) Apply(e Edit) (*Version, error) {
	removed := map[uint64]bool{}
	for _, number := range e.Remove {
		removed[number] = true
	}
	without := func(tables []*Table) []*Table {
		return slices.DeleteFunc(slices.Clone(tables), func(t *Table) bool { return removed[t.Number] })
	}
	next := &Version{NextNumber: v.NextNumber, FlushedSeq: max(v.FlushedSeq, e.FlushedSeq), Level0: without(v.Level0)}
	for level, run := range v.Deeper {
		next.Deeper[level] = without(run)
	}
	if e.Level == 0 {
		next.Level0 = append(next.Level0, e.Tables...)
	} else {
		run := append(next.Deeper[e.Level], e.Tables...)
		slices.SortFunc(run, func(a, b *Table) int { return bytes.Compare(a.Smallest, b.Smallest) })
		next.Deeper[e.Level] = run
	}
	for _, t := range e.Tables {
		next.NextNumber = max(next.NextNumber, t.Number+1, t.Receipt.Number+1)
		for _, f := range t.Values {
			next.NextNumber = max(next.NextNumber, f.Number+1)
		}
	}
	for _, log := range e.Logs {
		removed[log.Number] = true
		next.NextNumber = max(next.NextNumber, log.Number+1)
	}
	next.Logs = append(slices.DeleteFunc(slices.Clone(v.Logs), func(f File) bool { return removed[f.Number] }), e.Logs...)
	sort.Slice(next.Logs, func(i, j int) bool { return next.Logs[i].Number < next.Logs[j].Number })
	return next, next.check()
}

// check tests what readers rely on.
func (v *Version) check() error {
	files := slices.Concat(v.Logs, v.Receipts())
	for _, f := range v.ValueFiles() {
		files = append(files, f.File)
	}
	for _, t := range v.Tables {
		files = append(files, t.File)
	}
	seen := map[uint64]bool{}
	for _, f := range files {
		if seen[f.Number] || f.Number >= v.NextNumber || f.ID == 0 {
			return fmt.Errorf("file %d is listed wrongly", f.Number)
		}
		seen[f.Number] = true
	}
	for level, run := range v.Deeper {
		for i := 1; i < len(run); i++ {
			if bytes.Compare(run[i-1].Largest, run[i].Smallest) >= 0 {
				return fmt.Errorf("tables %d and %d overlap in level %d", run[i-1].Number, run[i].Number, level)
			}
		}
	}
	return nil
}
