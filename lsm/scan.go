package lsm

import (
	"bytes"
	"math"
	"sync"

	"github.com/varve/varve/internal/merge"
	"github.com/varve/varve/internal/readers"
	"github.com/varve/varve/internal/spans"
	"github.com/varve/varve/internal/tables"
	"github.com/varve/varve/internal/values"
	"github.com/varve/varve/kv"
	"github.com/varve/varve/memtable"
)

// A scan is the cursors and buffers behind an Iterator. Scans are reused and
// Iterators are not, so an Iterator that is used after Close harms no other.
type scan struct {
	Range // a copy
	moment
	db     *DB
	view   *view
	merged merge.Cursor
	mask   spans.Mask
	listed readers.Iterator

	bounds []byte
	// The children are a transaction's writes, if it has any, then those of mems,
	// then those of runs.
	children           []kv.Cursor
	firstMem, firstRun int
	mems               []*memtable.Cursor
	runs               []*runCursor
	lastChild          int // at the last try for a stride

	// An entry of a memtable lies outside the heap, and may be unmapped while
	// the caller still has its slices, so it is copied: the value on demand.
	copied       kv.Entry
	key, val     []byte
	valuePending bool
	expiry       int64 // of copied
	values       values.Reader

	firstDead, lastDead []byte
	dead                int // how many the last move passed
}

type runCursor struct {
	tables.Cursor
	ranges tables.Ranges
}

var scans = sync.Pool{New: func() any { return &scan{bounds: make([]byte, 0, 64)} }}

func (db *DB) newScan(v *view, m moment, r Range, txn *Txn) *scan {
	s := scans.Get().(*scan)
	s.db, s.view, s.moment, s.bounds = db, v, m, append(append(s.bounds[:0], r.Start...), r.End...)
	if s.Range = (Range{Start: s.bounds[:len(r.Start)]}); r.End != nil {
		s.End = s.bounds[len(r.Start):]
	}
	if !r.empty() {
		s.addChildren(txn)
	}
	s.merged.Reset(s.children, s.seq)
	db.iterators.Add(&s.listed, s.now)
	return s
}

func (s *scan) addChildren(txn *Txn) {
	add := func(c kv.Cursor, ranges kv.Coverer, seq uint64) {
		s.mask.Add(len(s.children), ranges, seq)
		s.children = append(s.children, c)
	}
	if txn != nil && txn.writes.Len() > 0 {
		seq := txn.index.Update(&txn.writes.ops)
		add(txn.index.Cursor(), txn.index.Spans(), seq)
	}
	s.firstMem = len(s.children)
	for _, mem := range s.view.mems {
		if !mem.Empty() {
			c := nth(&s.mems, len(s.children)-s.firstMem)
			c.Reset(mem, s.seq)
			add(c, mem.Spans(), s.seq)
		}
	}
	s.firstRun = len(s.children)
	for _, run := range s.view.runs {
		if run = run.Within(s.Start, s.End); len(run.Tables) > 0 {
			c := nth(&s.runs, len(s.children)-s.firstRun)
			c.Reset(run, s.seq)
			add(&c.Cursor, c.ranges.Reset(run), s.seq)
		}
	}
}

// nth returns (*cursors)[i], which it adds if the slice is one short.
func nth[C memtable.Cursor | runCursor](cursors *[]*C, i int) *C {
	if i == len(*cursors) {
		*cursors = append(*cursors, new(C))
	}
	return (*cursors)[i]
}

func (s *scan) close() {
	const maxIdleBytes = 1 << 20
	s.listed.Remove()
	s.db.unref(s.view)
	for _, c := range s.mems[:s.firstRun-s.firstMem] {
		c.Reset(nil, 0)
	}
	for _, c := range s.runs[:len(s.children)-s.firstRun] {
		c.Reset(tables.Run{}, 0)
		c.ranges.Reset(tables.Run{})
	}
	clear(s.children)
	s.mask.Reset()
	s.db, s.view, s.moment, s.copied = nil, nil, moment{}, kv.Entry{}
	s.children, s.firstMem, s.firstRun = s.children[:0], 0, 0
	if cap(s.val)+cap(s.bounds) <= maxIdleBytes {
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
	s.key = append(s.key[:0], key...)
	return s.key
}

// seekGE returns the first live entry from key on.
func (s *scan) seekGE(key []byte) (*kv.Entry, error) {
	if gap := s.gaps.Find(key, s.now); gap != nil && s.firstMem == 0 {
		key = gap.End
	}
	return s.live(s.merged.SeekGE(key), move{seek: true, from: key})
}

// A move is how the merged cursor came to an entry.
type move struct {
	backward, seek bool
	from           []byte // where a forward seek began
}

// A gap is worth proposing after so many dead entries. Seeks are what repeat.
const (
	deadPerSeek = 16
	deadPerStep = 1024
)

// live returns e or, if that is dead, the next live entry in the range, or nil.
func (s *scan) live(e *kv.Entry, m move) (*kv.Entry, error) {
	since, own := int64(math.MinInt64), false
	for s.dead = 0; e != nil; s.dead++ {
		if m.backward && bytes.Compare(e.Key, s.Start) < 0 || !m.backward && !kv.Below(e.Key, s.End) {
			e = nil
			break
		}
		child := s.merged.Child()
		span, from, err := s.mask.Hider(e, child)
		if err != nil {
			return nil, err
		}
		if span == nil && e.Live(s.now) {
			break
		}
		if s.lastDead = append(s.lastDead[:0], e.Key...); s.dead == 0 {
			s.firstDead = append(s.firstDead[:0], e.Key...)
		}
		// What a transaction has deleted may be live in the store.
		own = own || child < s.firstMem || span != nil && from < s.firstMem
		if span == nil && e.Kind.Expires() {
			since = max(since, e.Expiry())
		}
		switch gap := s.gaps.Find(e.Key, s.now); {
		case gap != nil && child >= s.firstMem:
			e, since = s.merged.Skip(s.firstMem, gap.Start, gap.End), max(since, gap.Now)
		case span != nil && from < child:
			e = s.merged.Skip(from+1, span.Start, span.End)
		case m.backward:
			e = s.merged.Prev()
		default:
			e = s.merged.Next()
		}
	}
	err := s.merged.Err()
	if err == nil && !own && (m.seek && s.dead >= deadPerSeek || s.dead >= deadPerStep) {
		s.propose(m, since)
	}
	return e, err
}

func (s *scan) propose(m move, since int64) {
	start, end := s.firstDead, s.lastDead
	if m.backward {
		start, end = end, append(start, 0)
	} else if m.seek {
		start = m.from
	}
	s.db.proposeGap(start, end, since, s.seq)
}

// own returns the merged cursor's entry e, with a key that is on the heap.
func (s *scan) own(e *kv.Entry) *kv.Entry {
	if s.valuePending = e.Kind != kv.Put || s.merged.Child() < s.firstRun; !s.valuePending {
		return e
	}
	s.key = append(s.key[:0], e.Key...)
	s.copied.Key, s.copied.Value, s.copied.Kind = s.key[:len(s.key):len(s.key)], e.Value, e.Kind
	s.expiry = e.Expiry()
	return &s.copied
}

// loadValue puts on the heap the value of the entry that own returned.
func (s *scan) loadValue() (err error) {
	e := &s.copied
	if e.Kind.IsPointer() {
		s.val, err = s.db.tables.AppendValue(s.val[:0], &s.values, e)
	} else {
		s.val = append(s.val[:0], e.Payload()...)
	}
	e.Value, s.valuePending = s.val[:len(s.val):len(s.val)], false
	return err
}

// proposeGap hands the writer a stretch in which a reader found nothing live.
func (db *DB) proposeGap(start, end []byte, since int64, seq uint64) {
	if db.gaps.Propose(start, end, since, seq); db.writer.TryLock() {
		defer db.writer.Unlock()
		db.adoptGap()
	}
}

// adoptGap needs db.writer.
func (db *DB) adoptGap() {
	defer db.gate.Exit(db.gate.Enter())
	if v := db.view.Load(); v != nil {
		db.gaps.Adopt(v.mems, v.version.FlushedSeq, db.seq.Load())
	}
}
