package manifest

import (
	"bytes"
	"fmt"
	"slices"
)

// An Edit is a change to a Version.
type Edit struct {
	FlushedSeq uint64   // ignored if it is lower than the version's
	Remove     []uint64 // the numbers of logs and tables
	Logs       []File   // to add, or to replace those with the same numbers
	Level      int
	Tables     []*Table // to add to Level
}

// Apply returns a copy of v with the changes in e. It fails if the result would list a
// file twice, or have tables that overlap in a level other than 0.
func (v *Version) Apply(e Edit) (*Version, error) {
	removed := make(map[uint64]bool, len(e.Remove))
	for _, number := range e.Remove {
		removed[number] = true
	}
	remaining := func(tables []*Table) []*Table {
		return slices.DeleteFunc(slices.Clone(tables), func(t *Table) bool { return removed[t.Number] })
	}

	next := &Version{
		NextNumber: max(v.NextNumber, e.nextNumber()),
		FlushedSeq: max(v.FlushedSeq, e.FlushedSeq),
		Level0:     remaining(v.Level0),
	}
	for level, run := range v.Deeper {
		next.Deeper[level] = remaining(run)
	}
	if e.Level == 0 {
		next.Level0 = append(next.Level0, e.Tables...)
	} else {
		next.Deeper[e.Level] = next.Deeper[e.Level].with(e.Tables)
	}

	for _, log := range e.Logs {
		removed[log.Number] = true // The edit's log replaces one with the same number.
	}
	next.Logs = slices.DeleteFunc(slices.Clone(v.Logs), func(f File) bool { return removed[f.Number] })
	next.Logs = append(next.Logs, e.Logs...)
	slices.SortFunc(next.Logs, byNumber)
	return next, next.check()
}

// nextNumber returns the lowest number above those of the files that e adds.
func (e *Edit) nextNumber() (next uint64) {
	for _, t := range e.Tables {
		next = max(next, t.Number+1, t.Receipt.Number+1)
		for _, f := range t.Values {
			next = max(next, f.Number+1)
		}
	}
	for _, log := range e.Logs {
		next = max(next, log.Number+1)
	}
	return next
}

// with returns the tables of r and the added ones, in the order of their smallest
// keys. It searches for the place of each added table, since an edit adds few
// and sorting a level of many thousands again takes tens of milliseconds.
func (r Run) with(added []*Table) Run {
	if len(added) == 0 {
		return r
	}
	bySmallestKey := func(a, b *Table) int { return bytes.Compare(a.Smallest, b.Smallest) }
	merged := make(Run, 0, len(r)+len(added))
	for _, t := range slices.SortedFunc(slices.Values(added), bySmallestKey) {
		before, _ := slices.BinarySearchFunc(r, t, bySmallestKey)
		merged = append(merged, r[:before]...)
		merged = append(merged, t)
		r = r[before:]
	}
	return append(merged, r...)
}

// check tests the invariants that readers rely on: files are listed properly, and each
// level below 0 is a sorted run.
func (v *Version) check() error {
	if err := v.checkFiles(); err != nil {
		return err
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

// checkFiles tests that every file has an id, and a number of its own that is
// below NextNumber.
func (v *Version) checkFiles() error {
	ingestRecords, valueFiles := v.Receipts(), v.unsortedValueFiles()
	seen := make(map[uint64]struct{}, len(v.Logs)+len(ingestRecords)+len(valueFiles)+v.tableCount())
	var err error
	check := func(f File) {
		before := len(seen)
		seen[f.Number] = struct{}{}
		repeated := len(seen) == before
		if err == nil && (repeated || f.Number >= v.NextNumber || f.ID == 0) {
			err = fmt.Errorf("file %d is listed wrongly", f.Number)
		}
	}
	for _, f := range slices.Concat(v.Logs, ingestRecords) {
		check(f)
	}
	for _, f := range valueFiles {
		check(f.File)
	}
	for _, t := range v.Tables {
		check(t.File)
	}
	return err
}

func (v *Version) tableCount() (n int) {
	for level := range Levels {
		n += len(v.level(level))
	}
	return n
}
