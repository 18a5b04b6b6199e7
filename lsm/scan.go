package lsm

import (
	"bytes"
	"sync"

	"github.com/varve/varve/internal/merge"
	"github.com/varve/varve/internal/tables"
	"github.com/varve/varve/kv"
	"github.com/varve/varve/memtable"
)

// A scan is the cursors and buffers behind an Iterator. Scans are reused and
// Iterators are not, so an Iterator that is used after Close harms no other.
type scan struct {
	Range  // a copy
	view   *view
	merged merge.Cursor

	bounds   []byte
	children []kv.Cursor // those of mems, then those of runs
	mems     []*memtable.Cursor
	runs     []*tables.Cursor
	memCount int

	// An entry of a memtable lies outside the heap, and may be unmapped while
	// the caller still has its slices, so it is copied: the value on demand.
	copied       kv.Entry
	key, val     []byte
	valuePending bool
}

var scans = sync.Pool{New: func() any { return &scan{bounds: make([]byte, 0, 64)} }}

func newScan(v *view, seq uint64, r Range) *scan {
	s := scans.Get().(*scan)
	s.view, s.bounds = v, append(append(s.bounds[:0], r.Start...), r.End...)
	if s.Range = (Range{Start: s.bounds[:len(r.Start)]}); r.End != nil {
		s.End = s.bounds[len(r.Start):]
	}
	if !r.empty() {
		s.addChildren(seq)
	}
	s.merged.Reset(s.children, seq)
	return s
}

func (s *scan) addChildren(seq uint64) {
	for _, g := range s.view.generations {
		if !g.mem.Empty() {
			c := nth(&s.mems, len(s.children))
			c.Reset(g.mem, seq)
			s.children = append(s.children, c)
		}
	}
	s.memCount = len(s.children)
	for _, run := range s.view.runs {
		if run = run.Within(s.Start, s.End); len(run.Tables) > 0 {
			c := nth(&s.runs, len(s.children)-s.memCount)
			c.Reset(run, seq)
			s.children = append(s.children, c)
		}
	}
}

// nth returns (*cursors)[i], which it adds if the slice is one short.
func nth[C memtable.Cursor | tables.Cursor](cursors *[]*C, i int) *C {
	if i == len(*cursors) {
		*cursors = append(*cursors, new(C))
	}
	return (*cursors)[i]
}

func (s *scan) recycle() {
	const maxIdleBytes = 1 << 20
	for _, c := range s.mems[:s.memCount] {
		c.Reset(nil, 0)
	}
	for _, c := range s.runs[:len(s.children)-s.memCount] {
		c.Reset(tables.Run{}, 0)
	}
	s.view, s.children, s.memCount, s.copied = nil, s.children[:0], 0, kv.Entry{}
	if cap(s.val)+cap(s.bounds) <= maxIdleBytes {
		scans.Put(s)
	}
}

// clamp returns the nearest place to key in the range. The result never lies in
// a buffer that a move would overwrite, as it would with SeekGE(it.Key()).
func (s *scan) clamp(key []byte) []byte {
	switch {
	case bytes.Compare(key, s.Start) <= 0:
		return s.Start
	case s.End != nil && bytes.Compare(key, s.End) >= 0:
		return s.End
	}
	s.key = append(s.key[:0], key...)
	return s.key
}

// own returns the merged cursor's entry e, with a key that is on the heap.
func (s *scan) own(e *kv.Entry) *kv.Entry {
	if s.valuePending = s.merged.Child() < s.memCount; !s.valuePending {
		return e
	}
	s.key = append(s.key[:0], e.Key...)
	s.copied.Key, s.copied.Value = s.key[:len(s.key):len(s.key)], e.Value
	return &s.copied
}

// value returns the value, on the heap, of an entry that own returned.
func (s *scan) value(e *kv.Entry) []byte {
	if s.valuePending {
		s.val, s.valuePending = append(s.val[:0], e.Value...), false
		e.Value = s.val[:len(s.val):len(s.val)]
	}
	return e.Value
}
