package sstable

import (
	"bytes"
	"fmt"
	"io"
	"sort"
	"sync/atomic"
	"unsafe"

	"github.com/varve/varve/bloom"
	"github.com/varve/varve/internal/base/cache"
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
	root  root
	cache *Cache
	store storeFile // or nil
	// These are set only if there are range deletes. spanEnd is where the last one ends.
	spanRoot root
	spanEnd  []byte
	// These are the first ids in the cache of each kind of page.
	spanID, filterID, indexID, dataID uint64
	sharesBounds                      bool // props.Smallest and props.Largest are a storeFile's

	scannedBytes atomic.Int64 // see isScannedAgain
}

// A storeFile is a Table.File of a store's table cache, which drops readers to
// save memory and opens the table again later.
type storeFile interface {
	// ReservePages returns the first of n ids in c, the same ones each time.
	ReservePages(c *cache.Cache, n uint64) uint64
	// Bounds returns the table's smallest and largest key, to spare a second copy.
	Bounds() (smallest, largest []byte)
	// RootShare returns how much memory the table's root may take.
	RootShare() int64
	// Prefetch hints that the bytes in [start, end) are about to be read.
	Prefetch(start, end int64)
}

// maxWholeRootBytes is how much memory a root may take if the file is not a storeFile.
const maxWholeRootBytes = 1 << 20

// Open reads a table's footer, properties and roots.
func Open(t Table) (*Reader, error) {
	r := &Reader{file: newFile(t), cache: t.Cache}
	footer, err := r.readFooter()
	if err != nil {
		return nil, err
	}
	r.ID = footer.id
	propsStart := footer.propsStart
	if err := r.loadProperties(frame.Extent{Start: propsStart, End: t.Size - wire.FooterBytes}); err != nil {
		return nil, err
	}
	r.store, _ = t.File.(storeFile)
	rootShare := int64(maxWholeRootBytes)
	if r.store != nil {
		rootShare = r.store.RootShare()
		r.shareBounds(r.store.Bounds())
	}
	if r.root, err = r.loadRoot(frame.Extent{Start: r.rootStart, End: propsStart}, r.props.Entries, rootShare); err != nil {
		return nil, err
	}
	if r.props.Spans > 0 {
		if err := r.loadSpanRoot(rootShare); err != nil {
			return nil, err
		}
	}
	r.props.MinSeq += r.seqShift
	r.props.MaxSeq += r.seqShift
	if r.cache != nil {
		r.reservePageIDs()
	}
	return r, nil
}

// reservePageIDs gives every page of the table an id in the cache. Each index page gets
// ids for as many blocks as it could list, so that a block's id follows from its
// position.
func (r *Reader) reservePageIDs() {
	spanPages := uint64(r.spanRoot.count())
	filterPages := uint64(r.filterPages())
	indexPages := uint64(r.root.count())
	ids := spanPages + filterPages + indexPages*(1+maxPageRecords*uint64(r.blockPages))
	if r.store != nil {
		r.spanID = r.store.ReservePages(r.cache.pages(), ids)
	} else {
		r.spanID = r.cache.pages().Reserve(ids)
	}
	r.filterID = r.spanID + spanPages
	r.indexID = r.filterID + filterPages
	r.dataID = r.indexID + indexPages
}

// blockID returns the id in the cache of the first page of a data block.
func (r *Reader) blockID(pos position) uint64 {
	return r.dataID + (uint64(pos.page)*maxPageRecords+uint64(pos.record))*uint64(r.blockPages)
}

// isScannedAgain counts a block that a scan has read from the file, and reports whether scans
// have by now read as much as the table holds. Only then is a long scan worth caching: a
// store that is scanned once, as for an export, would take the memory in vain.
func (r *Reader) isScannedAgain(x frame.Extent) bool {
	if r.scannedBytes.Load() >= r.spanRootStart-wire.HeaderBytes {
		return true
	}
	r.scannedBytes.Add(x.End - x.Start)
	return false
}

// prefetch hints that the frame at x is about to be read from the file.
func (r *Reader) prefetch(x frame.Extent) {
	if r.store != nil {
		r.store.Prefetch(x.Start, min(x.End, x.Start+pageBytes))
	}
}

// shareBounds drops r's copies of the table's smallest and largest key in favour of the
// given ones, if they are equal. Keys may be long, and a store has many readers.
func (r *Reader) shareBounds(smallest, largest []byte) {
	if bytes.Equal(smallest, r.props.Smallest) && bytes.Equal(largest, r.props.Largest) {
		r.props.Smallest, r.props.Largest = smallest, largest
		r.sharesBounds = true
	}
}

func (r *Reader) loadSpanRoot(maxBytes int64) (err error) {
	r.spanRoot, err = r.loadRoot(frame.Extent{Start: r.spanRootStart, End: r.filterStart}, r.props.Spans, maxBytes)
	if err != nil {
		return err
	}
	var f fetcher
	r.spanEnd, err = f.rootSeparator(r, &r.spanRoot, r.spanRoot.count()-1)
	return err
}

func (r *Reader) loadProperties(x frame.Extent) error {
	record, err := r.load(x, frame.Properties, new([]byte))
	if err != nil {
		return err
	}
	fields := wire.Decoder{Rest: record}
	failed := false
	for f := range fields.Fields {
		d := wire.Decoder{Rest: f.Value}
		switch f.Tag {
		case tagSummary:
			r.props = d.Properties()
		case tagLayout:
			r.layout = decodeLayout(&d)
		default:
			return r.Newer(fmt.Sprintf("property %d", f.Tag))
		}
		failed = failed || d.Failed // A later tag may yet show that the table is newer, not damaged.
	}
	hasSummary := r.props.MaxSeq != 0
	if failed || fields.Failed || !hasSummary || !r.validLayout(r.Size) {
		return r.Corrupt(x.Start, "malformed properties")
	}
	return nil
}

// Properties describes the entries. Its slices must not be changed.
func (r *Reader) Properties() kv.Properties { return r.props }

// HeapBytes returns about how much memory r holds, apart from the cache.
func (r *Reader) HeapBytes() int64 {
	n := int64(unsafe.Sizeof(*r)) + r.root.heapBytes() + r.spanRoot.heapBytes() + int64(len(r.spanEnd))
	if !r.sharesBounds {
		n += int64(len(r.props.Smallest) + len(r.props.Largest))
	}
	return n
}

// linesPerPage is how many lines of the Bloom filter a page holds.
const linesPerPage = pageBytes / bloom.LineBytes

func (r *Reader) filterPages() int { return int(r.filterLines-1)/linesPerPage + 1 }

// filterExtent returns where a page of the filter lies. The pages need no index, since
// all but the last have one size.
func (r *Reader) filterExtent(number int) frame.Extent {
	page := int64(number)
	start := r.filterStart + page*(frame.HeaderBytes+pageBytes)
	lines := min(r.filterLines-page*linesPerPage, linesPerPage)
	return frame.Extent{Start: start, End: start + frame.HeaderBytes + lines*bloom.LineBytes}
}

// Share estimates, from the index alone, how much of the table's data lies before
// key, from 0 to 1.
func (r *Reader) Share(key []byte) (float64, error) {
	f := fetcher{pin: r.cache.pages().Pin()}
	defer f.unpin(r.cache)
	page, err := f.findPage(r, key)
	if err != nil {
		return 0, err
	}
	if page == r.root.count() {
		return 1, nil
	}
	x, err := f.fetchIndex(r, page)
	if err != nil {
		return 0, err
	}
	at := x.extent(min(x.search(key), x.count()-1))
	bytesBefore := (at.Start+at.End)/2 - wire.HeaderBytes // The key is taken to be in the middle of its block.
	dataBytes := max(r.spanRootStart-wire.HeaderBytes, 1)
	return min(float64(bytesBefore)/float64(dataBytes), 1), nil
}

// KeyAt is about the inverse of Share: it returns a key, which the table need not
// hold, at the end of the block that lies at a share of its data.
func (r *Reader) KeyAt(share float64) (key []byte, err error) {
	f := fetcher{pin: r.cache.pages().Pin()}
	defer f.unpin(r.cache)
	offset := wire.HeaderBytes + int64(share*float64(r.spanRootStart-wire.HeaderBytes))
	key = r.props.Largest
	// The last probe that returns true is of the first page to reach beyond offset, so
	// the search leaves that page's separator in key.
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
