package deadranges

import (
	"bytes"
	"math/rand/v2"

	"github.com/varve/varve/kv"
)

// A Finding says that a reader at Seq found no key in [Start, End) that is live
// from the time DeadFrom on.
type Finding struct {
	Start, End []byte
	DeadFrom   int64
	Seq        uint64
	Entries    int // that the reader passed there
}

// owned returns f with bounds of its own.
func (f Finding) owned() Finding {
	f.Start, f.End = bytes.Clone(f.Start), bytes.Clone(f.End)
	return f
}

func (f *Finding) empty() bool { return bytes.Compare(f.Start, f.End) >= 0 }

// add returns the tree with an owned finding in it, for a store that is at seq.
//
// If there have been writes since the finding, one of them may have put a key in
// its range. Searching the memtables for that key would hold up the writer for as
// long as the scan took. So the range is only watched, and a later finding confirms
// whatever has had no put from before that reader's moment until now.
func (n *node) add(f *Finding, seq uint64) *node {
	found := &Range{DeadFrom: f.DeadFrom}
	unknown := found // what the set will say of keys that it has nothing on yet
	if f.Seq != seq {
		unknown = &Range{watched: true, watchedSince: seq}
	}
	return n.replace(f.Start, f.End, func(old []*Range) []*Range {
		var out rangeList
		next, weight := f.Start, int64(f.Entries)
		fillUpTo := func(end []byte) {
			if out.add(unknown.part(next, end, weight)) {
				weight = 1
			}
		}
		for _, r := range old {
			fillUpTo(r.Start)
			if r.watched && r.watchedSince <= f.Seq {
				start, end := later(r.Start, f.Start), earlier(r.End, f.End)
				out.add(r.part(r.Start, start, 1))
				out.add(found.part(start, end, r.weight))
				out.add(r.part(end, r.End, 1))
			} else {
				out.add(r)
			}
			next = later(next, r.End)
		}
		fillUpTo(f.End)
		return out
	})
}

// A rangeList is ranges in order.
type rangeList []*Range

// add appends r unless it is empty, and reports whether it did. Dead ranges that
// touch become one.
func (l *rangeList) add(r *Range) bool {
	if r.empty() {
		return false
	}
	if n := len(*l); n > 0 {
		if last := (*l)[n-1]; !last.watched && !r.watched && bytes.Equal(last.End, r.Start) {
			(*l)[n-1] = &Range{Start: last.Start, End: r.End, DeadFrom: max(last.DeadFrom, r.DeadFrom), weight: last.weight + r.weight}
			return true
		}
	}
	*l = append(*l, r)
	return true
}

func earlier(a, b []byte) []byte {
	if bytes.Compare(a, b) < 0 {
		return a
	}
	return b
}

func later(a, b []byte) []byte {
	if bytes.Compare(a, b) > 0 {
		return a
	}
	return b
}

// cut returns the tree less a key that lies in one of its ranges.
func (n *node) cut(key []byte) *node {
	after := kv.After(key)
	key = after[:len(key)] // The caller's slice is not ours to keep.
	return n.replace(key, key, func(old []*Range) []*Range {
		var out rangeList
		for _, r := range old {
			half := (r.weight + 1) / 2
			if bytes.Equal(r.End, key) {
				out.add(r)
				continue
			}
			out.add(r.part(r.Start, key, half))
			out.add(r.part(after, r.End, half))
		}
		return out
	})
}

// shrink returns a tree of at most maxBytes. It drops many ranges at once, so that
// its cost is spread over as many additions, and prefers those that save least.
func (n *node) shrink(maxBytes int64) *node {
	if n.totalBytes() <= maxBytes {
		return n
	}
	for n.totalBytes() > maxBytes*3/4 {
		meanWeightPerByte := float64(n.totalWeight()) / float64(n.totalBytes())
		n = n.filter(func(r *Range) bool {
			valuable := float64(r.weight) > 2*meanWeightPerByte*float64(r.bytes())
			return valuable || rand.IntN(4) > 0
		})
	}
	return n
}
