package sstable

import (
	"fmt"
	"io"

	"github.com/varve/varve/bloom"
	"github.com/varve/varve/internal/cache"
	"github.com/varve/varve/internal/wire"
	"github.com/varve/varve/kv"
)

// A Cache keeps the filters, indexes and often-read blocks of any number of
// tables, outside the Go heap.
type Cache cache.Cache

// NewCache returns a cache that takes at most size bytes.
func NewCache(size int64) (*Cache, error) {
	c, err := cache.New(size)
	return (*Cache)(c), err
}

func (c *Cache) pages() *cache.Cache { return (*cache.Cache)(c) }

// Bytes returns the memory taken so far.
func (c *Cache) Bytes() int64 { return c.pages().Bytes() }

// Close frees the memory. Readers carry on without it.
func (c *Cache) Close() { c.pages().Close() }

// A Table is a table to open.
type Table struct {
	File  io.ReaderAt
	Size  int64
	Name  string // for errors
	ID    uint64 // the id that it must have; zero for any
	Cache *Cache // or nil
}

// A Reader reads a table, for any number of goroutines. It needs no closing.
type Reader struct {
	file
	layout
	props kv.Properties
	root  index
	cache *Cache
	// The first ids in the cache of each kind of page.
	filterID, indexID, dataID uint64
}

// Open reads the end of a table.
func Open(t Table) (*Reader, error) {
	r := &Reader{file: file{Source: wire.Source{Name: t.Name, File: t.File}, size: t.Size}, cache: t.Cache}
	stamp, err := format.ReadStamp(r.Source, t.Size-wire.StampBytes, t.ID)
	if err != nil {
		return nil, err
	}
	r.id = stamp.ID
	propsStart := int64(stamp.A)
	if err := r.loadProperties(extent{propsStart, t.Size - wire.StampBytes}); err != nil {
		return nil, err
	}
	if r.root, err = r.load(extent{r.rootStart, propsStart}, roleIndex, new([]byte)); err != nil {
		return nil, err
	}
	if !r.root.valid() {
		return nil, r.Corrupt(r.rootStart, "malformed index")
	}
	if t.Cache != nil {
		filterPages, indexPages := uint64(r.filterLines/linesPerPage+1), uint64(r.root.count())
		r.filterID = t.Cache.pages().Reserve(filterPages + indexPages*(1+maxPageRecords*uint64(r.blockPages)))
		r.indexID = r.filterID + filterPages
		r.dataID = r.indexID + indexPages
	}
	return r, nil
}

func (r *Reader) loadProperties(x extent) error {
	record, err := r.load(x, roleProperties, new([]byte))
	if err != nil {
		return err
	}
	fields := wire.Decoder{Rest: record}
	for f := range fields.Fields {
		d := wire.Decoder{Rest: f.Value}
		switch f.Tag {
		case tagEntries:
			r.props = d.Properties()
		case tagLayout:
			r.layout = layout{filterStart: d.Size(), filterLines: d.Size(), rootStart: d.Size(), blockPages: d.Size()}
		default:
			return r.Newer(fmt.Sprintf("property %d", f.Tag))
		}
		fields.Failed = fields.Failed || d.Failed
	}
	if fields.Failed || r.props.Entries == 0 || r.blockPages < 1 || r.blockPages > maxBlockPages ||
		r.filterLines < 1 || r.filterLines > min(r.size/bloom.LineBytes, 1<<30) {
		return r.Corrupt(x.start, "malformed properties")
	}
	return nil
}

// ID returns the id of the file.
func (r *Reader) ID() uint64 { return r.id }

// Properties describes the entries. Its slices must not be changed.
func (r *Reader) Properties() kv.Properties { return r.props }

// HeapBytes returns about how much memory r holds, apart from the cache.
func (r *Reader) HeapBytes() int64 {
	return int64(256 + cap(r.root) + len(r.props.Smallest) + len(r.props.Largest))
}

const linesPerPage = pageBytes / bloom.LineBytes

func (r *Reader) filterExtent(page int64) extent {
	start := r.filterStart + page*(frameHeaderBytes+pageBytes)
	return extent{start, start + frameHeaderBytes + min(r.filterLines-page*linesPerPage, linesPerPage)*bloom.LineBytes}
}

// A position names a data block: a page of the index and a record in it.
type position struct{ page, record int }

// A fetcher brings in the parts of a table for one goroutine, from the cache or
// into buffers of its own.
type fetcher struct {
	pin    cache.Pin
	stored []byte
	data   []byte
	// The index page last read from a file, which may not be in the cache.
	indexBuf  []byte
	index     index
	indexOf   *Reader
	indexPage int
}

var noPin cache.Pin

// maxIdleBytes is the most that a buffer keeps between uses.
const maxIdleBytes = 1 << 20

func trim(bufs ...*[]byte) {
	for _, buf := range bufs {
		if cap(*buf) > maxIdleBytes {
			*buf = nil
		}
	}
}

func (f *fetcher) mayHold(r *Reader, h bloom.Hash) (bool, error) {
	line := uint(h.Line(int(r.filterLines)))
	id := r.filterID + uint64(line/linesPerPage)
	page := f.pin.Get(id, cache.Metadata)
	if page == nil {
		var err error
		if page, err = r.load(r.filterExtent(int64(line/linesPerPage)), roleFilter, &f.stored); err != nil {
			return false, err
		}
		f.pin.Put(id, cache.Metadata, page)
	}
	return h.MayBeIn(page[line%linesPerPage*bloom.LineBytes:]), nil
}

func (f *fetcher) fetchIndex(r *Reader, page int) (index, error) {
	if f.indexOf == r && f.indexPage == page {
		return f.index, nil
	}
	id := r.indexID + uint64(page)
	if cached := f.pin.Get(id, cache.Metadata); cached != nil {
		return cached, nil
	}
	f.indexOf = nil
	x := r.root.extent(page)
	var err error
	if f.index, err = r.load(x, roleIndex, &f.indexBuf); err != nil {
		return nil, err
	}
	if !f.index.valid() || f.index.count() > maxPageRecords {
		return nil, r.Corrupt(x.start, "malformed index")
	}
	f.indexOf, f.indexPage = r, page
	f.pin.Put(id, cache.Metadata, f.index)
	return f.index, nil
}

// fetchBlock sets b to the data block at pos, which lies at x. Unless private,
// b may point into the cache.
func (f *fetcher) fetchBlock(r *Reader, pos position, x extent, private bool, b *block) error {
	id := r.dataID + (uint64(pos.page)*maxPageRecords+uint64(pos.record))*uint64(r.blockPages)
	if f.cachedBlock(id, private, b) {
		return nil
	}
	frame, err := r.read(x, &f.stored)
	if err != nil {
		return err
	}
	data, err := r.decodeBlock(frame, x.start, &f.data, b)
	if err == nil && len(data) <= int(r.blockPages)*pageBytes && f.pin.Admit(id) {
		for ; len(data) > 0; data, id = data[min(pageBytes, len(data)):], id+1 {
			f.pin.Put(id, cache.Data, data[:min(pageBytes, len(data))])
		}
	}
	return err
}

func (f *fetcher) cachedBlock(id uint64, private bool, b *block) bool {
	page := f.pin.Get(id, cache.Data)
	if page == nil {
		return false
	}
	size := b.parse(page)
	if size <= pageBytes && !private {
		return true
	}
	f.data = append(f.data[:0], page[:min(size, pageBytes)]...)
	for len(f.data) < size {
		id++
		if page = f.pin.Get(id, cache.Data); page == nil {
			return false
		}
		f.data = append(f.data, page...)
	}
	b.parse(f.data)
	return true
}

// decodeBlock checks the data frame at offset and sets b to it.
func (f *file) decodeBlock(frame []byte, offset int64, buf *[]byte, b *block) ([]byte, error) {
	data, err := f.unframe(frame, offset, roleData, buf)
	if err == nil && (len(data) == 0 || b.parse(data) != len(data)) {
		err = f.malformedBlock(offset)
	}
	return data, err
}

func (f *file) malformedBlock(offset int64) error { return f.Corrupt(offset, "malformed block") }
