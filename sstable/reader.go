package sstable

import (
	"fmt"
	"io"
	"sort"

	"github.com/varve/varve/bloom"
	"github.com/varve/varve/internal/frame"
	"github.com/varve/varve/internal/wire"
	"github.com/varve/varve/kv"
)

// A Table is a table to open.
type Table struct {
	_ [0]func() // not comparable, so it may gain any field

	File  io.ReaderAt
	Size  int64
	Name  string // for errors
	ID    uint64 // the id that it must have; zero for any
	Cache *Cache // or nil
	Seq   uint64 // of every entry, for a table of a bulk load; otherwise zero
}

// A Reader reads a table, for any number of goroutines. It needs no closing.
type Reader struct {
	file
	layout
	props kv.Properties
	root  index
	cache *Cache
	// If there are range deletes: the root of their pages, and where they end.
	spanRoot index
	spanEnd  []byte
	// The first ids in the cache of each kind of page.
	spanID, filterID, indexID, dataID uint64
}

// Open reads the end of a table.
func Open(t Table) (*Reader, error) {
	r := &Reader{file: newFile(t), cache: t.Cache}
	stamp, err := format.ReadStamp(r.Source, t.Size-wire.StampBytes, t.ID)
	if err != nil {
		return nil, err
	}
	r.ID = stamp.ID
	propsStart := int64(stamp.A)
	if err := r.loadProperties(frame.Extent{Start: propsStart, End: t.Size - wire.StampBytes}); err != nil {
		return nil, err
	}
	if r.root, err = r.loadRoot(frame.Extent{Start: r.rootStart, End: propsStart}, r.props.Entries); err != nil {
		return nil, err
	}
	var spanPages uint64
	if r.props.Spans > 0 {
		if r.spanRoot, err = r.loadRoot(frame.Extent{Start: r.spanRootStart, End: r.filterStart}, r.props.Spans); err != nil {
			return nil, err
		}
		spanPages, r.spanEnd = uint64(r.spanRoot.count()), r.spanRoot.separator(r.spanRoot.count()-1)
	}
	r.props.MinSeq, r.props.MaxSeq = r.props.MinSeq+r.seqShift, r.props.MaxSeq+r.seqShift
	if t.Cache != nil {
		filterPages, indexPages := uint64(r.filterPages()), uint64(r.root.count())
		r.spanID = t.Cache.pages().Reserve(spanPages + filterPages + indexPages*(1+maxPageRecords*uint64(r.blockPages)))
		r.filterID = r.spanID + spanPages
		r.indexID = r.filterID + filterPages
		r.dataID = r.indexID + indexPages
	}
	return r, nil
}

// loadRoot reads the root of pages that hold a number of things.
func (r *Reader) loadRoot(x frame.Extent, things int64) (root index, err error) {
	if root, err = r.load(x, frame.Index, new([]byte)); err == nil && (!root.valid() || (root.count() == 0) != (things == 0)) {
		err = r.Corrupt(x.Start, "malformed index")
	}
	return root, err
}

func (r *Reader) loadProperties(x frame.Extent) error {
	record, err := r.load(x, frame.Properties, new([]byte))
	if err != nil {
		return err
	}
	fields, failed := wire.Decoder{Rest: record}, false
	for f := range fields.Fields {
		d := wire.Decoder{Rest: f.Value}
		switch f.Tag {
		case tagSummary:
			r.props = d.Properties()
		case tagLayout:
			r.layout = layout{
				filterStart: d.Size(), filterLines: d.Size(), rootStart: d.Size(), blockPages: d.Size(), spanRootStart: d.Size(),
			}
		default:
			return r.Newer(fmt.Sprintf("property %d", f.Tag))
		}
		failed = failed || d.Failed // a later tag may yet show that it is only newer
	}
	if failed || fields.Failed || r.props.MaxSeq == 0 || r.blockPages < 1 || r.blockPages > maxBlockPages ||
		r.filterLines < 1 || r.filterLines > min(r.Size/bloom.LineBytes, 1<<30) {
		return r.Corrupt(x.Start, "malformed properties")
	}
	return nil
}

// Properties describes the entries. Its slices must not be changed.
func (r *Reader) Properties() kv.Properties { return r.props }

// HeapBytes returns about how much memory r holds, apart from the cache.
func (r *Reader) HeapBytes() int64 {
	return int64(256 + cap(r.root) + cap(r.spanRoot) + len(r.props.Smallest) + len(r.props.Largest))
}

const linesPerPage = pageBytes / bloom.LineBytes

func (r *Reader) filterPages() int { return int(r.filterLines-1)/linesPerPage + 1 }

func (r *Reader) filterExtent(number int) frame.Extent {
	page := int64(number)
	start := r.filterStart + page*(frame.HeaderBytes+pageBytes)
	return frame.Extent{Start: start, End: start + frame.HeaderBytes + min(r.filterLines-page*linesPerPage, linesPerPage)*bloom.LineBytes}
}

// Share estimates, from the index alone, how much of the table's data lies before
// key, from 0 to 1.
func (r *Reader) Share(key []byte) (float64, error) {
	page := r.root.search(key)
	if page == r.root.count() {
		return 1, nil
	}
	f := fetcher{pin: r.cache.pages().Pin()}
	defer f.pin.Release()
	x, err := f.fetchIndex(r, page)
	if err != nil {
		return 0, err
	}
	at := x.extent(min(x.search(key), x.count()-1))
	return min(float64((at.Start+at.End)/2-wire.StampBytes)/float64(max(r.spanRootStart-wire.StampBytes, 1)), 1), nil
}

// KeyAt is about the inverse of Share: it returns a key, which the table need not
// hold, at the end of the block that lies at a share of its data.
func (r *Reader) KeyAt(share float64) (key []byte, err error) {
	f := fetcher{pin: r.cache.pages().Pin()}
	defer f.pin.Release()
	offset := wire.StampBytes + int64(share*float64(r.spanRootStart-wire.StampBytes))
	key = r.props.Largest
	sort.Search(r.root.count(), func(page int) bool {
		var x index
		if err == nil {
			x, err = f.fetchIndex(r, page)
		}
		if err != nil || x.extent(x.count()-1).End <= offset {
			return false
		}
		key = x.separator(sort.Search(x.count()-1, func(i int) bool { return x.extent(i).End > offset }))
		return true
	})
	return key, err
}
