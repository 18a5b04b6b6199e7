package sstable

import (
	"github.com/varve/varve/bloom"
	"github.com/varve/varve/internal/base/cache"
	"github.com/varve/varve/internal/base/meter"
	"github.com/varve/varve/internal/base/offheap"
	"github.com/varve/varve/internal/format/frame"
)

// A position names a data block: a page of the index and a record in it.
type position struct{ page, record int }

// A fetcher brings in the parts of a table for one goroutine, from the cache or
// into buffers of its own.
//
// The cache cannot reuse memory while it is pinned, so a fetcher drops its pin
// for each read of a file. A page of the cache is therefore valid only until the
// next fetch of any kind.
type fetcher struct {
	pin    cache.Pin
	stored []byte
	data   []byte
	suffix []byte // of a separator of a sparse root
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
	if f.pin != (cache.Pin{}) {
		f.pin.Release()
		c.pages().Meter().Take(&f.counts)
	}
	f.pin, f.counts = cache.Pin{}, meter.Counts{}
}

// unpinned calls wait, which may wait for the disk, without the cache pinned.
func (f *fetcher) unpinned(wait func()) {
	c := f.pin.Suspend()
	wait()
	f.pin = c.Pin()
}

// read returns the stored bytes of x, in *buf.
func (f *fetcher) read(r *Reader, x frame.Extent, buf *[]byte) (stored []byte, err error) {
	f.unpinned(func() { stored, err = r.Read(x, buf) })
	return stored, err
}

// readPage reads and checks a frame that is not data.
func (f *fetcher) readPage(r *Reader, x frame.Extent, role frame.Role, buf *[]byte) (page []byte, err error) {
	f.unpinned(func() { page, err = r.load(x, role, buf) })
	return page, err
}

// maxIdleBytes is the most that a buffer keeps between uses.
const maxIdleBytes = 1 << 20

func trim(bufs ...*[]byte) (dropped bool) {
	for _, buf := range bufs {
		if cap(*buf) > maxIdleBytes {
			*buf, dropped = nil, true
		}
	}
	return dropped
}

func (f *fetcher) mayHold(r *Reader, h bloom.Hash) (bool, error) {
	line := uint(h.Line(int(r.filterLines)))
	id := r.filterID + uint64(line/linesPerPage)
	page := f.pin.Get(id, cache.Metadata)
	if page == nil {
		page = f.warm(r, frame.Filter, int(line/linesPerPage), &f.stored)
	}
	if page == nil {
		var err error
		if page, err = f.readPage(r, r.filterExtent(int(line/linesPerPage)), frame.Filter, &f.stored); err != nil {
			return false, err
		}
		f.pin.Put(id, cache.Metadata, page)
	}
	return h.MayBeIn(page[line%linesPerPage*bloom.LineBytes:]), nil
}

// findPage returns the first index page whose last separator is not below key,
// or the number of pages.
func (f *fetcher) findPage(r *Reader, key []byte) (int, error) {
	return f.searchRoot(r, &r.root, key)
}

// fetchIndex returns an index page, which is valid until the next fetch.
func (f *fetcher) fetchIndex(r *Reader, page int) (index, error) {
	if f.indexOf == r && f.indexPage == page {
		return f.index, nil
	}
	id := r.indexID + uint64(page)
	if cached := f.pin.Get(id, cache.Metadata); cached != nil {
		return cached, nil
	}
	f.indexOf = nil
	if cached := f.warm(r, frame.Index, page, &f.indexBuf); cached != nil {
		return cached, nil
	}
	x := r.root.extent(page)
	var err error
	if f.index, err = f.readPage(r, x, frame.Index, &f.indexBuf); err != nil {
		return nil, err
	}
	if !f.index.validPage() {
		return nil, r.Corrupt(x.Start, "malformed index")
	}
	f.indexOf, f.indexPage = r, page
	f.pin.Put(id, cache.Metadata, f.index)
	return f.index, nil
}

// warmPages is how many pages of a filter or an index are read at once while the
// cache is roomy. A disk takes little longer over them than over one.
const warmPages = 16

// warm caches a page and its neighbours, and returns it or nil. It passes over what
// it cannot read: that is an error only for a read that needs it.
func (f *fetcher) warm(r *Reader, role frame.Role, page int, buf *[]byte) []byte {
	if !f.pin.Roomy() {
		return nil
	}
	id, pages, extent := r.indexID, r.root.count(), r.root.extent
	if role == frame.Filter {
		id, pages, extent = r.filterID, r.filterPages(), r.filterExtent
	}
	first := page - page%warmPages
	end := min(first+warmPages, pages)
	all := frame.Extent{Start: extent(first).Start, End: extent(end - 1).End}
	const most = frame.HeaderBytes + pageBytes
	if own := extent(page); own.End-own.Start > most || all.End-all.Start > warmPages*most { // long keys make pages that are not cached
		return nil
	}
	stored, err := f.read(r, all, buf)
	for i := first; i < end && err == nil; i++ {
		x := extent(i)
		if x.Start < all.Start || x.End > all.End || x.End-x.Start < frame.HeaderBytes {
			break
		}
		data, damage := r.Unframe(stored[x.Start-all.Start:x.End-all.Start], x.Start, role, nil)
		if damage == nil && (role == frame.Filter || index(data).validPage()) {
			f.pin.Put(id+uint64(i), cache.Metadata, data)
		}
	}
	return f.pin.Get(id+uint64(page), cache.Metadata)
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
	stored, err := f.read(r, x, &f.stored)
	if err != nil {
		return err
	}
	data, err := r.decodeBlock(stored, x.Start, &f.data, b)
	if err == nil && len(data) <= int(r.blockPages)*pageBytes && (f.pin.Roomy() || f.pin.Recurs(id)) {
		f.pin.PutAll(id, data)
	}
	return err
}

func (f *fetcher) cachedBlock(r *Reader, id uint64, private bool, b *block) bool {
	page := f.pin.Get(id, cache.Data)
	if page == nil {
		return false
	}
	for i := 64; i < 320; i += 64 { // the keys, which would otherwise be missed one line after another
		offheap.Prefetch(&page[i])
	}
	size := b.parse(page, r.seqShift)
	if size <= pageBytes && !private {
		return true
	}
	var found bool
	if f.data, found = f.pin.AppendAll(append(f.data[:0], page[:min(size, pageBytes)]...), id+1, size-pageBytes); found {
		b.parse(f.data, r.seqShift)
	}
	return found
}
