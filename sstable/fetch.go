package sstable

import (
	"github.com/varve/varve/bloom"
	"github.com/varve/varve/internal/cache"
	"github.com/varve/varve/internal/frame"
	"github.com/varve/varve/internal/meter"
)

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
	// And the span page.
	spanKey, spanBuf []byte
	spans            spanPage
	spansOf          *Reader
	spansPage        int

	counts meter.Counts
}

// unpin releases the cache, and gives it the counts.
func (f *fetcher) unpin(c *Cache) {
	if f.pin.Release(); f.pin != (cache.Pin{}) {
		c.meter.Take(&f.counts)
	}
	f.pin, f.counts = cache.Pin{}, meter.Counts{}
}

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
		if page, err = r.load(r.filterExtent(int64(line/linesPerPage)), frame.Filter, &f.stored); err != nil {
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
	if f.index, err = r.load(x, frame.Index, &f.indexBuf); err != nil {
		return nil, err
	}
	if !f.index.valid() || f.index.count() == 0 || f.index.count() > maxPageRecords {
		return nil, r.Corrupt(x.Start, "malformed index")
	}
	f.indexOf, f.indexPage = r, page
	f.pin.Put(id, cache.Metadata, f.index)
	return f.index, nil
}

// fetchBlock sets b to the data block at pos, which lies at x. Unless private,
// b may point into the cache.
func (f *fetcher) fetchBlock(r *Reader, pos position, x frame.Extent, private bool, b *block) error {
	id := r.dataID + (uint64(pos.page)*maxPageRecords+uint64(pos.record))*uint64(r.blockPages)
	if f.cachedBlock(r, id, private, b) {
		f.counts[meter.CacheHits]++
		return nil
	}
	f.counts[meter.CacheMisses]++
	stored, err := r.Read(x, &f.stored)
	if err != nil {
		return err
	}
	data, err := r.decodeBlock(stored, x.Start, &f.data, b)
	if err == nil && len(data) <= int(r.blockPages)*pageBytes && f.pin.Admit(id) {
		for ; len(data) > 0; data, id = data[min(pageBytes, len(data)):], id+1 {
			f.pin.Put(id, cache.Data, data[:min(pageBytes, len(data))])
		}
	}
	return err
}

func (f *fetcher) cachedBlock(r *Reader, id uint64, private bool, b *block) bool {
	page := f.pin.Get(id, cache.Data)
	if page == nil {
		return false
	}
	size := b.parse(page, r.seqShift)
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
	b.parse(f.data, r.seqShift)
	return true
}
