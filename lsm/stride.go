package lsm

import (
	"bytes"

	"github.com/varve/varve/kv"
)

// A stride is the plain puts that come next in a scan, all from one block. An
// iterator gives them out without asking the merged cursor, which waits on the
// furthest. At most one of the two slices has entries.
type stride struct{ ahead, behind []kv.Entry }

// stride takes what follows the merged cursor's entry. No range delete may be in
// the scan.
func (s *scan) stride(backward bool) (st stride) {
	child := s.merged.Child()
	if child != s.lastChild || child < s.firstRun { // where children take turns, looking would only cost
		s.lastChild = child
		return st
	}
	run, rival := s.runs[child-s.firstRun], s.merged.Rival()
	before, after := run.Nearby()
	if backward {
		st.behind = plainTail(before, s.Start, rival)
	} else {
		st.ahead = plainHead(after, s.End, rival)
	}
	s.merged.Shifted(run.Shift(len(st.ahead) - len(st.behind)))
	return st
}

// giveBack returns the merged cursor to where what is left of a stride starts.
func (s *scan) giveBack(st stride) {
	if n := len(st.behind) - len(st.ahead); n != 0 {
		s.merged.Shifted(s.runs[s.merged.Child()-s.firstRun].Shift(n))
	}
}

// plainHead returns the leading puts that are before end and rival, which may be nil.
func plainHead(entries []kv.Entry, end []byte, rival *kv.Entry) []kv.Entry {
	if rival != nil && kv.Below(rival.Key, end) {
		end = nonNil(rival.Key)
	}
	n, all := 0, len(entries) == 0 || kv.Below(entries[len(entries)-1].Key, end)
	for n < len(entries) && entries[n].Kind == kv.Put && (all || kv.Below(entries[n].Key, end)) {
		n++
	}
	return entries[:n]
}

// plainTail returns the trailing puts from start on that are after rival, which may be nil.
func plainTail(entries []kv.Entry, start []byte, rival *kv.Entry) []kv.Entry {
	least := 0
	if rival != nil && bytes.Compare(rival.Key, start) >= 0 {
		start, least = rival.Key, 1
	}
	n, all := len(entries), len(entries) == 0 || bytes.Compare(entries[0].Key, start) >= least
	for n > 0 && entries[n-1].Kind == kv.Put && (all || bytes.Compare(entries[n-1].Key, start) >= least) {
		n--
	}
	return entries[n:]
}
