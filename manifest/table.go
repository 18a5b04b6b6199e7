package manifest

import (
	"bytes"
	"cmp"
	"slices"

	"github.com/varve/varve/kv"
)

// A Table is the metadata of an SSTable: what is known of it without opening it.
type Table struct {
	File
	kv.Properties
	Garbage
	// Values are the value files that it points into, by number. A value file is
	// part of the store for as long as some table is listed with it.
	Values       []ValueFile
	LargestValue int64 // the stored length of its largest value in those files
	// Receipt is the ingest record of the bulk load that wrote the table, or zero. That
	// file repeats the load's sequence number, in case the manifest is lost.
	Receipt File
}

// A ValueFile is a file of large values. LiveBytes is how much of it a table, or a whole
// version, points to.
type ValueFile struct {
	File
	LiveBytes int64
}

// Garbage estimates, as of when a table was written, the disk space that merging
// it to the bottom would free, in tables and value files.
type Garbage struct {
	DeadBytes   int64    // its own tombstones, and the versions kept for snapshots
	HiddenBytes int64    // of older tables, under its keys and range deletes
	Expiring    []Expiry // in order; the first is at the table's earliest expiry
}

// An Expiry says that by the time At, in Unix milliseconds, a further Bytes of the table
// have expired.
type Expiry struct{ At, Bytes int64 }

// Weight returns the size of the table and of the values that it points to.
func (t *Table) Weight() int64 {
	n := t.Size
	for _, f := range t.Values {
		n += f.LiveBytes
	}
	return n
}

// Overlaps reports whether t reaches into [start, end). A nil end is unbounded.
func (t *Table) Overlaps(start, end []byte) bool {
	return bytes.Compare(t.Largest, start) >= 0 && kv.Below(t.Smallest, end)
}

// Weight returns the sum of the weights of all the tables.
func (v *Version) Weight() (n int64) {
	for _, t := range v.Tables {
		n += t.Weight()
	}
	return n
}

// ValueFiles returns the value files, by number, with the live bytes of each.
func (v *Version) ValueFiles() []ValueFile {
	files := v.unsortedValueFiles()
	slices.SortFunc(files, func(a, b ValueFile) int { return cmp.Compare(a.Number, b.Number) })
	return files
}

// unsortedValueFiles is ValueFiles in any order. If tables disagree on the id or
// the size of a file, its number appears more than once, which check refuses.
func (v *Version) unsortedValueFiles() []ValueFile {
	files := []ValueFile{}
	indexOf := map[uint64]int{}
	for _, t := range v.Tables {
		for _, f := range t.Values {
			if i, listed := indexOf[f.Number]; listed && files[i].File == f.File {
				files[i].LiveBytes += f.LiveBytes
				continue
			}
			indexOf[f.Number] = len(files)
			files = append(files, f)
		}
	}
	return files
}

// Receipts returns the ingest records of the bulk loads that still have tables, by
// number.
func (v *Version) Receipts() (files []File) {
	var previous File
	for _, t := range v.Tables {
		// The tables of one load mostly lie side by side, so this leaves few to sort.
		if t.Receipt.ID != 0 && t.Receipt != previous {
			files = append(files, t.Receipt)
			previous = t.Receipt
		}
	}
	slices.SortFunc(files, byNumber)
	return slices.Compact(files)
}

func byNumber(a, b File) int { return cmp.Compare(a.Number, b.Number) }
