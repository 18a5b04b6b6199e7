package recovery

import (
	"slices"

	"github.com/varve/varve/compaction"
	"github.com/varve/varve/kv"
	"github.com/varve/varve/lsm/internal/runwriter"
	"github.com/varve/varve/lsm/internal/tablecache"
	"github.com/varve/varve/manifest"
	"github.com/varve/varve/memtable"
)

// fanIn is how many runs of one tier are merged into one of the next. Merging by tiers
// bounds the inputs of a merge, and rewrites each entry only once for each tier.
const fanIn = 16

// A Spiller is the external sort of a read-only store whose logs do not fit its
// memory. It writes memtables as runs of tables, and merges those into one run.
// It serves one goroutine.
type Spiller struct {
	Tables *tablecache.Set
	Output runwriter.Output  // which creates its files in a Scratch
	Base   *manifest.Version // the store's own tables, which are older than any memtable

	runs []spilledRun // oldest first, and so from the highest tier to the lowest
}

type spilledRun struct {
	manifest.Run
	held []tablecache.Run
	tier int // how many merges its entries have been through
}

// Add writes a memtable that is newer than all before it. If Add fails, the
// spiller holds what it held before.
func (s *Spiller) Add(mem *memtable.Table) error {
	m := compaction.Merge{Older: s.olderThan(len(s.runs))}
	m.AddMemtable(mem, kv.AllVersions)
	written, err := s.Output.Write(m.Run)
	if err != nil {
		return err
	}
	s.runs = append(s.runs, spilledRun{Run: written.Run, held: s.Tables.Acquire(written.Run)})
	for s.newestTierIsFull() {
		if !s.merge(len(s.runs) - fanIn) {
			break
		}
	}
	return nil
}

// newestTierIsFull reports whether the newest fanIn runs are all of one tier.
func (s *Spiller) newestTierIsFull() bool {
	n := len(s.runs)
	return n >= fanIn && s.runs[n-fanIn].tier == s.runs[n-1].tier
}

// olderThan returns the runs that are older than the one at an index, newest first. A
// merge needs them to tell which tombstones still hide something.
func (s *Spiller) olderThan(index int) []manifest.Run {
	var runs []manifest.Run
	for _, run := range slices.Backward(s.runs[:index]) {
		runs = append(runs, run.Run)
	}
	return append(runs, s.Base.Runs()...)
}

// merge joins the runs from an index on, and reports whether it could. A failure is no
// error, since runs that stay apart are only slower to read.
func (s *Spiller) merge(from int) bool {
	var inputs []tablecache.Run
	for _, run := range slices.Backward(s.runs[from:]) {
		inputs = append(inputs, run.held...)
	}
	m := compaction.Merge{Inputs: tablecache.Cursors(inputs), Spans: tablecache.Coverers(inputs), Older: s.olderThan(from)}
	written, err := s.Output.Write(m.Run)
	if err != nil {
		return false
	}
	// The output is held first, since it shares value files with the inputs.
	merged := spilledRun{Run: written.Run, held: s.Tables.Acquire(written.Run), tier: s.runs[from].tier + 1}
	s.Tables.Release(inputs)
	s.runs = append(s.runs[:from], merged)
	return true
}

// Finish returns the tables that were written, oldest first, to lie on top of
// level 0. They are held until the set is closed.
func (s *Spiller) Finish() (level0 []*manifest.Table) {
	if len(s.runs) > 1 {
		s.merge(0)
	}
	for _, run := range s.runs {
		level0 = append(level0, run.Run...)
	}
	return level0
}
