package lsm

import (
	"bytes"
	"runtime"
	"slices"
	"sync"

	"github.com/varve/varve/internal/base/merge"
	"github.com/varve/varve/internal/base/spans"
	"github.com/varve/varve/internal/format/values"
	"github.com/varve/varve/kv"
	"github.com/varve/varve/lsm/internal/tablecache"
	"github.com/varve/varve/manifest"
)

// A scan is the cursors and buffers behind an Iterator. Scans are reused and
// Iterators are not, so an Iterator that is used after Close harms no other.
type scan struct {
	Range // a copy, in bounds
	moment
	db      *DB
	lease   *lease
	version *manifest.Version // of the leased view
	merged  merge.Cursor
	mask    spans.Mask

	bounds  []byte
	seekKey []byte
	// The children of the merge are a transaction's writes, if it has any, then
	// those of mems, then those of runs.
	children           []kv.Cursor
	firstMem, firstRun int
	mems               []*memtableCursor
	runs               []*runCursor
	lastChild          int // at the last try for a stride

	// An entry that has an expiry, or whose value lies elsewhere, is handed out as
	// this copy. Its value is fetched only if the program asks for it.
	prepared     kv.Entry
	valuePending bool
	expiry       int64 // of prepared
	value        []byte
	values       values.Reader

	deadEntries
}

type runCursor struct {
	tablecache.Cursor
	ranges tablecache.Ranges
}

var scans = sync.Pool{New: func() any {
	s := &scan{bounds: make([]byte, 0, 64), lease: new(lease)}
	// A cleanup for each Iterator would slow down short scans, so there is one for
	// each scan, which serves all the Iterators that come to use it.
	runtime.AddCleanup(s, (*lease).abandoned, s.lease)
	return s
}}

// newScan returns a scan of r for an iterator. It takes over the reference to v.
func newScan(it *Iterator, v *view, m moment, r Range) *scan {
	s := scans.Get().(*scan)
	s.db, s.version, s.moment = it.db, v.version, m
	s.bounds = append(append(s.bounds[:0], r.Start...), r.End...)
	s.Range = Range{Start: s.bounds[:len(r.Start)]}
	if r.End != nil {
		s.End = s.bounds[len(r.Start):]
	}
	if !r.empty() {
		s.addChildren(v, it.txn)
	}
	s.merged.Reset(s.children, s.seq)
	s.startDead(it.at, it.txn)
	s.lease.start(s.db, v, s.now)
	return s
}

func (s *scan) addChildren(v *view, txn *Txn) {
	add := func(c kv.Cursor, ranges kv.Coverer, seq uint64) {
		s.mask.Add(len(s.children), ranges, seq)
		s.children = append(s.children, c)
	}
	if txn != nil && txn.writes.Len() > 0 {
		seq := txn.index.Update(&txn.writes.ops)
		add(txn.index.Cursor(), txn.index.Spans(), seq)
	}
	s.firstMem = len(s.children)
	for _, mem := range v.mems {
		if mem.MinSeq() <= s.seq { // Otherwise it is empty, or wholly newer than the scan.
			c := nth(&s.mems, len(s.children)-s.firstMem)
			c.reset(mem, s.seq, s.lease)
			add(c, mem.Spans(), s.seq)
		}
	}
	s.firstRun = len(s.children)
	for _, run := range v.runs {
		run = run.Within(s.Start, s.End)
		if len(run.Tables) > 0 {
			c := nth(&s.runs, len(s.children)-s.firstRun)
			c.Reset(run, s.seq)
			c.YieldPlaceholders()
			add(&c.Cursor, c.ranges.Reset(run), s.seq)
		}
	}
}

// nth returns (*cursors)[i], which it adds if the slice is one short.
func nth[C memtableCursor | runCursor](cursors *[]*C, i int) *C {
	if i == len(*cursors) {
		*cursors = append(*cursors, new(C))
	}
	return (*cursors)[i]
}

func (s *scan) close() {
	const maxIdleBytes = 1 << 20
	s.reportWaste()
	s.stopDead()
	for _, c := range s.mems[:s.firstRun-s.firstMem] {
		c.reset(nil, 0, nil)
	}
	for _, c := range s.runs[:len(s.children)-s.firstRun] {
		c.Reset(tablecache.Run{}, 0)
		c.ranges.Reset(tablecache.Run{})
	}
	s.lease.end()
	clear(s.children)
	s.mask.Reset()
	s.db, s.version = nil, nil
	s.moment = moment{}
	s.prepared = kv.Entry{}
	s.children = s.children[:0]
	s.firstMem, s.firstRun = 0, 0
	if cap(s.value)+cap(s.bounds) <= maxIdleBytes {
		scans.Put(s)
	}
}

// clamp returns the nearest place to key in the range. The result is not nil, and
// never lies in a buffer that a move would overwrite, as it would with
// SeekGE(it.Key()).
func (s *scan) clamp(key []byte) []byte {
	switch {
	case bytes.Compare(key, s.Start) <= 0:
		return s.Start
	case !kv.Below(key, s.End):
		return s.End
	}
	s.seekKey = append(s.seekKey[:0], key...)
	return s.seekKey
}

// currentMemtable returns the cursor of the merge's entry, if that is a memtable's.
func (s *scan) currentMemtable() *memtableCursor {
	if child := s.merged.Child(); child >= s.firstMem && child < s.firstRun {
		return s.mems[child-s.firstMem]
	}
	return nil
}

// prepare returns the merge's entry e as the iterator hands it out.
func (s *scan) prepare(e *kv.Entry) *kv.Entry {
	mem := s.currentMemtable()
	s.valuePending = e.Kind != kv.Put || mem != nil && mem.valueLeft
	if !s.valuePending {
		return e
	}
	s.prepared = *e
	s.expiry = e.Expiry()
	return &s.prepared
}

// loadValue fetches the value of the entry that prepare returned.
func (s *scan) loadValue() (err error) {
	const maxIdleBytes = 32 << 10
	if cap(s.value) > maxIdleBytes && len(s.value) < cap(s.value)/8 {
		s.value = nil // One huge value long ago must not make the iterator hold that much for good.
	}
	e, mem := &s.prepared, s.currentMemtable()
	switch {
	case e.Kind.IsPointer():
		s.value, err = s.db.tables.AppendValue(s.value[:0], &s.values, e)
	case mem != nil && mem.valueLeft:
		s.value, err = mem.appendPayload(s.value[:0])
	default:
		s.value = append(s.value[:0], e.Payload()...)
	}
	e.Value = slices.Clip(s.value)
	s.valuePending = false
	return err
}
