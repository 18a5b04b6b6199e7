// Package manifest records which files make up a store.
//
// Unlike LevelDB's, the manifest is not a log of edits. It is one file that holds the
// whole Version and is replaced atomically, so it has no torn tail, and its size does
// not depend on the store's history.
package manifest

import (
	"bytes"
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

// A Run is a sorted run: tables in the order of their keys, no two of which share a key.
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
	// NextNumber is above the number of every file that the version lists.
	NextNumber uint64
	// FlushedSeq is the sequence number up to which the tables hold every write.
	// Later writes are replayed from the logs.
	FlushedSeq uint64
	Logs       []File // the write-ahead logs, oldest first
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

// Stack groups tables that are listed oldest first into runs, newest first, like the
// sublevels of Pebble's level 0. Neighbours that do not overlap share a run, so that a
// reader consults only one of them for a key.
func Stack(tables []*Table) []Run {
	// Each run is built in descending order of keys. A flush or a load lists its
	// tables in ascending order, so each then goes at the end and moves no other.
	var runs []Run
	var run Run
	for _, t := range slices.Backward(tables) {
		notAbove := func(i int) bool { return bytes.Compare(run[i].Smallest, t.Largest) <= 0 }
		at := len(run) // The tables before this place lie wholly above t.
		if at > 0 && notAbove(at-1) {
			at = sort.Search(len(run), notAbove)
		}
		overlaps := at < len(run) && bytes.Compare(run[at].Largest, t.Smallest) >= 0
		if overlaps {
			runs = append(runs, run)
			run, at = nil, 0
		}
		run = slices.Insert(run, at, t)
	}
	if len(run) > 0 {
		runs = append(runs, run)
	}
	for _, run := range runs {
		slices.Reverse(run)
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
