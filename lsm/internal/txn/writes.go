package txn

import (
	"bytes"
	"sort"
	"sync"

	"github.com/huandu/skiplist"

	"github.com/varve/varve/internal/base/merge"
	"github.com/varve/varve/internal/base/meter"
	"github.com/varve/varve/internal/base/spans"
	"github.com/varve/varve/internal/format/batch"
	"github.com/varve/varve/internal/wire"
	"github.com/varve/varve/kv"
)

// An Index puts the writes of a growing batch in order, so that a transaction can
// read them. It catches up only when asked, so blind writes cost it nothing. It
// numbers the writes from 1, and keeps every version for older iterators.
type Index struct {
	batch   *batch.Batch
	indexed int                // how many bytes of the batch are in the index
	seq     uint64             // of the last indexed write
	keys    *skiplist.SkipList // of []byte to *keyWrites, or nil
	spans   spans.List         // the range deletes
}

// A version is one write to a key. It has offsets, since the batch moves as it grows.
type version struct {
	seq        uint64
	start, end int // of its value
	kind       kv.Kind
}

// keyWrites are the writes to one key, oldest first.
type keyWrites struct {
	list  []version
	first [1]version // backs list while there is one, which spares an allocation
}

// lists keeps empty skip lists. Making one seeds a random generator, which takes longer
// than a small transaction does.
var lists = sync.Pool{New: func() any {
	return skiplist.New(skiplist.GreaterThanFunc(func(a, b any) int { return bytes.Compare(a.([]byte), b.([]byte)) }))
}}

// Update indexes what has been added to b, and returns the last write's number.
func (x *Index) Update(b *batch.Batch) uint64 {
	var e kv.Entry
	x.batch = b
	for d := (wire.Decoder{Rest: b.Data[x.indexed:]}); len(d.Rest) > 0; {
		batch.Next(&d, &e)
		x.indexed = len(b.Data) - len(d.Rest)
		x.seq++
		e.Seq = x.seq
		if e.Kind == kv.DeleteRange {
			x.spans.Add(e.Span())
			continue
		}
		if x.keys == nil {
			x.keys = lists.Get().(*skiplist.SkipList)
		}
		written := x.writesOf(e.Key)
		written.list = append(written.list, version{seq: x.seq, start: x.indexed - len(e.Value), end: x.indexed, kind: e.Kind})
	}
	return x.seq
}

// writesOf returns the writes to key, which it adds to the index if it is new.
func (x *Index) writesOf(key []byte) *keyWrites {
	if element := x.keys.Get(key); element != nil {
		return element.Value.(*keyWrites)
	}
	written := new(keyWrites)
	written.list = written.first[:0]
	x.keys.Set(bytes.Clone(key), written)
	return written
}

// Release frees the index. Its cursors may not be used afterwards.
func (x *Index) Release() {
	if x.keys != nil {
		lists.Put(x.keys.Init())
		x.keys = nil
	}
}

// read sets e to an element's newest version that is not above seq, if it has one.
func (x *Index) read(element *skiplist.Element, seq uint64, e *kv.Entry) bool {
	list := element.Value.(*keyWrites).list
	visible := sort.Search(len(list), func(i int) bool { return list[i].seq > seq })
	if visible == 0 {
		return false
	}
	v := &list[visible-1]
	*e = kv.Entry{Key: element.Key().([]byte), Value: x.batch.Data[v.start:v.end:v.end], Seq: v.seq, Kind: v.kind}
	return true
}

// Get sets e to the last write to key, and reports whether there is one. A range
// delete comes as a tombstone.
func (x *Index) Get(key []byte, e *kv.Entry) bool {
	*e = kv.Entry{}
	if x.keys != nil {
		if element := x.keys.Get(key); element != nil {
			x.read(element, x.seq, e)
		}
	}
	if c, _ := x.spans.Cover(key, x.seq); c.Seq > e.Seq {
		*e = kv.Entry{Seq: c.Seq, Kind: kv.Delete}
	}
	return e.Seq > 0
}

// Spans returns the range deletes, or nil.
func (x *Index) Spans() kv.Coverer {
	if x.spans.Empty() {
		return nil
	}
	return &x.spans
}

// Cursor returns a cursor over the writes that have been indexed so far. At a key
// that was first written later, it yields a merge.Placeholder.
func (x *Index) Cursor() kv.Cursor { return &cursor{Index: x, keys: x.keys, seq: x.seq} }

// A cursor reads an Index as it was when the cursor was made.
type cursor struct {
	*Index
	keys  *skiplist.SkipList
	seq   uint64
	at    *skiplist.Element
	entry kv.Entry
}

// moveTo returns the entry of an element, or nil if that is nil.
func (c *cursor) moveTo(at *skiplist.Element) *kv.Entry {
	c.at = at
	if at == nil {
		return nil
	}
	meter.Visit(1)
	if !c.read(at, c.seq, &c.entry) {
		c.entry = merge.Placeholder(at.Key().([]byte))
	}
	return &c.entry
}

func (c *cursor) SeekGE(key []byte) *kv.Entry {
	if c.keys == nil {
		return nil
	}
	return c.moveTo(c.keys.Find(key))
}

func (c *cursor) SeekLT(key []byte) *kv.Entry {
	if c.keys != nil {
		c.at = c.keys.Find(key)
		if c.at != nil {
			return c.Prev()
		}
	}
	return c.Last()
}

func (c *cursor) Last() *kv.Entry {
	if c.keys == nil {
		return nil
	}
	return c.moveTo(c.keys.Back())
}

func (c *cursor) Next() *kv.Entry { return c.moveTo(c.at.Next()) }
func (c *cursor) Prev() *kv.Entry { return c.moveTo(c.at.Prev()) }
func (c *cursor) Err() error      { return nil }
