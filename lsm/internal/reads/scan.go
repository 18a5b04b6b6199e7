package reads

import (
	"bytes"
	"runtime"

	"github.com/varve/varve/internal/base/merge"
	"github.com/varve/varve/internal/base/spans"
	"github.com/varve/varve/internal/base/spare"
	"github.com/varve/varve/kv"
	"github.com/varve/varve/lsm/internal/tablecache"
	"github.com/varve/varve/lsm/internal/txn"
	"github.com/varve/varve/lsm/internal/versions"
	"github.com/varve/varve/manifest"
)

// A scan is the cursors and buffers behind an Iterator. Scans are reused and
// Iterators are not, so an Iterator that is used after Close harms no other.
type scan struct {
	start, end []byte // copies, in bounds; a nil end is unbounded
	moment
	reader reader
	progress
	store   *Store
	lease   *lease
	version *manifest.Version // of the leased view
	merged  merge.Cursor
	mask    spans.Mask

	longKeys bool // its buffers may be large
	bounds   []byte
	seekKey  []byte
	// The children of the merge are a transaction's writes, if it has any, then
	// those of mems, then those of runs.
	children           []kv.Cursor
	firstMem, firstRun int
	mems               []*memtableCursor
	runs               []*runCursor
	lastChild          int // at the last try for a blockRun
	// A frugal scan does not use the table cursors of runs. grantedRuns is for how many of
	// those the scan has been given memory, in this or an earlier use.
	frugal      bool
	grantedRuns int

	// An entry that has an expiry, or whose value lies elsewhere, is handed out as
	// this copy. Its value is fetched only if the program asks for it.
	prepared     kv.Entry
	valuePending bool
	expiry       int64 // of prepared

	scanValues
	deadEntries
}

type runCursor struct {
	tablecache.Cursor
	ranges tablecache.Ranges
}

var scans = spare.Pool[scan]{New: func() *scan {
	s := &scan{bounds: make([]byte, 0, 64), lease: new(lease)}
	// A cleanup for each Iterator would slow down short scans, so there is one for
	// each scan, which serves all the Iterators that come to use it.
	runtime.AddCleanup(s, (*lease).abandoned, s.lease)
	return s
}}

// newScan returns a scan of [start, end) for a reader. It takes over the reference to v.
func newScan(store *Store, r reader, v *versions.View, m moment, start, end []byte) *scan {
	longKeys := expectsLongKeys(v, start, end)
	s := scans.Get(longKeys)
	s.longKeys = longKeys
	s.store, s.version, s.moment = store, v.Version, m
	s.reader = r
	s.bounds = append(append(s.bounds[:0], start...), end...)
	s.start, s.end = s.bounds[:len(start)], nil
	if end != nil {
		s.end = s.bounds[len(start):]
	}
	if !isEmptyRange(start, end) {
		s.addChildren(v, r.txn)
	}
	s.merged.Reset(s.children, s.seq)
	s.startDead(r.at, r.txn)
	s.lease.start(s.store, v, s.now)
	return s
}

// addChildren gives the merge a cursor for each source that may have keys for the scan,
// newest first. The transaction may be nil.
func (s *scan) addChildren(v *versions.View, t *txn.State) {
	add := func(c kv.Cursor, rangeDeletes kv.Coverer, seq uint64) {
		s.mask.Add(len(s.children), rangeDeletes, seq)
		s.children = append(s.children, c)
	}
	if t != nil && t.Writes.Entries > 0 {
		seq := t.Index.Update(t.Writes)
		add(t.Index.Cursor(), t.Index.Spans(), seq)
	}
	s.firstMem = len(s.children)
	for _, mem := range v.Memtables {
		if mem.MinSeq() <= s.seq { // Otherwise it is empty, or wholly newer than the scan.
			c := nth(&s.mems, len(s.children)-s.firstMem)
			c.reset(mem, s.seq, s.lease)
			add(c, mem.Spans(), s.seq)
		}
	}
	s.firstRun = len(s.children)
	s.frugal = s.mustBeFrugal(len(v.Runs))
	for _, run := range v.Runs {
		run = run.Within(s.start, s.end)
		if len(run.Tables) == 0 {
			continue
		}
		c := nth(&s.runs, len(s.children)-s.firstRun)
		if s.frugal {
			add(&copyingCursor{run: run, seq: s.seq, longKeys: s.longKeys}, c.ranges.Reset(run), s.seq)
			continue
		}
		c.Reset(run, s.seq)
		c.YieldPlaceholders()
		add(&c.Cursor, c.ranges.Reset(run), s.seq)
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
	s.reportWaste()
	s.closeValues()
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
	s.store, s.version = nil, nil
	s.moment = moment{}
	s.reader = reader{}
	s.progress = progress{}
	s.prepared = kv.Entry{}
	s.children = s.children[:0]
	s.firstMem, s.firstRun = 0, 0
	const maxIdleBytes = 1 << 20
	// A frugal scan is not kept. It might be granted memory in its next use, and bursts of
	// iterators would in the end leave the pool full of such scans.
	if cap(s.bounds) <= maxIdleBytes && !s.frugal {
		scans.Put(s, s.longKeys)
	}
}

// clamp returns the nearest place to key in the range. The result is not nil, and
// never lies in a buffer that a move would overwrite, as it would with
// SeekGE(it.Key()).
func (s *scan) clamp(key []byte) []byte {
	switch {
	case bytes.Compare(key, s.start) <= 0:
		return s.start
	case !kv.Below(key, s.end):
		return s.end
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
