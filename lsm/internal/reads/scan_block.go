package reads

import (
	"bytes"

	"github.com/varve/varve/kv"
)

// A blockRun is the plain puts that come next in a scan, all from one block, with no entry
// of another child among them. An iterator hands them out without asking the merged cursor,
// which waits on the furthest. At most one of the two slices has entries.
type blockRun struct {
	ahead, behind []kv.Entry
	taken         int // how many of ahead have been handed out
}

// A windowedCursor has some entries around its current one ready: part of a table's
// block, or copies of a memtable's entries.
type windowedCursor interface {
	Nearby() (before, after []kv.Entry)
	Shift(n int) *kv.Entry
}

// windowed returns a child of the merge that is not a transaction's writes.
func (s *scan) windowed(child int) windowedCursor {
	if child < s.firstRun {
		return s.mems[child-s.firstMem]
	}
	return &s.runs[child-s.firstRun].Cursor
}

// takeBlockRun sets s.rest, which is empty, to what follows the merged cursor's entry. No range
// delete may be in the scan.
func (s *scan) takeBlockRun(backward bool) {
	run := &s.rest
	child := s.merged.Child()
	if child != s.lastChild || child < s.firstMem || s.frugal {
		// Where the children take turns, looking for a run would only cost time.
		s.lastChild = child
		return
	}
	cursor, runnerUp := s.windowed(child), s.merged.RunnerUp()
	before, after := cursor.Nearby()
	if backward {
		run.behind = plainTail(before, s.start, runnerUp)
	} else {
		run.ahead = plainHead(after, s.end, runnerUp)
	}
	s.merged.Shifted(cursor.Shift(len(run.ahead) - len(run.behind)))
}

// giveBack returns the merged cursor to where what is left of s.rest starts, and empties that.
func (s *scan) giveBack() {
	run := &s.rest
	if n := len(run.behind) - len(run.ahead) + run.taken; n != 0 {
		s.merged.Shifted(s.windowed(s.merged.Child()).Shift(n))
	}
	run.ahead, run.behind, run.taken = run.ahead[:0], run.behind[:0], 0
}

// plainHead returns the leading puts that are before end and runnerUp, which may be nil.
func plainHead(entries []kv.Entry, end []byte, runnerUp *kv.Entry) []kv.Entry {
	if runnerUp != nil && kv.Below(runnerUp.Key, end) {
		end = nonNil(runnerUp.Key)
	}
	n, all := 0, len(entries) == 0 || kv.Below(entries[len(entries)-1].Key, end)
	for n < len(entries) && entries[n].Kind == kv.Put && (all || kv.Below(entries[n].Key, end)) {
		n++
	}
	return entries[:n]
}

// plainTail returns the trailing puts from start on that are after runnerUp, which may be nil.
func plainTail(entries []kv.Entry, start []byte, runnerUp *kv.Entry) []kv.Entry {
	least := 0
	if runnerUp != nil && bytes.Compare(runnerUp.Key, start) >= 0 {
		start, least = runnerUp.Key, 1
	}
	n, all := len(entries), len(entries) == 0 || bytes.Compare(entries[0].Key, start) >= least
	for n > 0 && entries[n-1].Kind == kv.Put && (all || bytes.Compare(entries[n-1].Key, start) >= least) {
		n--
	}
	return entries[n:]
}
