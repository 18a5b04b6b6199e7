package sstable

import (
	"slices"

	"github.com/varve/varve/bloom"
	"github.com/varve/varve/internal/base/cache"
	"github.com/varve/varve/internal/base/meter"
	"github.com/varve/varve/internal/base/offheap"
	"github.com/varve/varve/internal/frame"
)

// A position names a data block: a page of the index and a record in it.
type position struct{ page, record int }

// A fetcher loads the parts of a table for one goroutine, from the cache or into buffers
// of its own.
//
// The cache cannot reuse memory while it is pinned, so a fetcher drops its pin for each
// read of a file. A page of the cache is therefore valid only until the next fetch of
// any kind. With the zero pin, a fetcher bypasses the cache.
type fetcher struct {
	pin    cache.Pin
	stored []byte // a frame, as it is in the file
	data   []byte // a block, decompressed or copied from the cache
	suffix []byte // of a separator of a sparse root

	// The fetcher keeps the index page that it last read from a file, since the cache
	// may not have taken it.
	indexBuf  []byte
	index     index
	indexOf   *Reader
	indexPage int

	// It keeps the last span page for the same reason.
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
	f.pin = cache.Pin{}
	f.counts = meter.Counts{}
}

// unpinned calls wait, which may wait for the disk, without the cache pinned.
func (f *fetcher) unpinned(wait func()) {
	c := f.pin.Suspend()
	wait()
	f.pin = c.Pin()
}

// read returns the stored bytes of x, in *buf.
func (f *fetcher) read(r *Reader, x frame.Extent, buf *[]byte) (stored []byte, err error) {
	*buf = withRoom(*buf, pageBytes)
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

// dropIfLarge lets go of each buffer that has grown beyond maxIdleBytes, and reports
// whether there was one.
func dropIfLarge(bufs ...*[]byte) (dropped bool) {
	for _, buf := range bufs {
		if cap(*buf) > maxIdleBytes {
			*buf = nil
			dropped = true
		}
	}
	return dropped
}

// mayContain asks r's Bloom filter about the key whose hash is h.
func (f *fetcher) mayContain(r *Reader, h bloom.Hash) (bool, error) {
	line := uint(h.Line(int(r.filterLines)))
	id := r.filterID + uint64(line/linesPerPage)
	page := f.pin.Get(id, cache.Metadata)
	if page == nil {
		page = f.preload(r, frame.Filter, int(line/linesPerPage), &f.stored)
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
	if cached := f.preload(r, frame.Index, page, &f.indexBuf); cached != nil {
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

// preloadPages is how many pages of a filter or an index are read at once while the
// cache has room to spare. A disk takes little longer to read them than to read one.
const preloadPages = 16

// preload caches a page of the filter or the index together with its neighbours, and
// returns the page or nil. It skips what it cannot read, since that is an error only for
// a read that needs it.
func (f *fetcher) preload(r *Reader, role frame.Role, page int, buf *[]byte) []byte {
	if !f.pin.Roomy() {
		return nil
	}
	id, pages, extent := r.indexID, r.root.count(), r.root.extent
	if role == frame.Filter {
		id, pages, extent = r.filterID, r.filterPages(), r.filterExtent
	}
	first := page - page%preloadPages
	end := min(first+preloadPages, pages)
	all := frame.Extent{Start: extent(first).Start, End: extent(end - 1).End}
	const maxFrameBytes = frame.HeaderBytes + pageBytes
	if own := extent(page); own.End-own.Start > maxFrameBytes || all.End-all.Start > preloadPages*maxFrameBytes {
		return nil // Long keys make pages that are too large for the cache.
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

// fetchBlock sets b to the data block at pos, which lies at x. If private is set, b
// points into the fetcher's buffers, and outlives the pin. Otherwise it may point into
// the cache.
func (f *fetcher) fetchBlock(r *Reader, pos position, x frame.Extent, private bool, b *block) error {
	id := r.blockID(pos)
	if f.cachedBlock(r, id, x, private, b) {
		return nil
	}
	stored, err := f.read(r, x, &f.stored)
	if err != nil {
		return err
	}
	data, err := f.decode(r, stored, x.Start, b)
	if err == nil {
		f.offer(r, id, data)
	}
	return err
}

// decode sets b to the block that was read from offset, and returns its bytes.
func (f *fetcher) decode(r *Reader, stored []byte, offset int64, b *block) ([]byte, error) {
	f.data = withRoom(f.data, pageBytes)
	return r.decodeBlock(stored, offset, &f.data, b)
}

// offer puts a block in the cache, if that admits it.
func (f *fetcher) offer(r *Reader, id uint64, data []byte) {
	if len(data) <= int(r.blockPages)*pageBytes && f.pin.Admits(id) {
		f.pin.PutAll(id, data)
	}
}

// cachedBlock sets b to the block whose first page has the given id, and reports whether
// all of its pages were in the cache. If not, the caller is expected to read it from x.
func (f *fetcher) cachedBlock(r *Reader, id uint64, x frame.Extent, private bool, b *block) bool {
	page := f.pin.Get(id, cache.Data)
	if page == nil {
		f.counts[meter.CacheMisses]++
		r.prefetch(x)
		return false
	}
	if private {
		f.data = append(withRoom(f.data, pageBytes), page...)
		page = f.data
	} else {
		// Without this, a get would wait for memory several times in a row: for the
		// header, the keys and the value.
		offheap.PrefetchAll(page)
	}
	if size := b.parse(page, r.seqShift); size > pageBytes {
		var whole bool
		f.data, whole = f.pin.AppendAll(append(withRoom(f.data, size), page...), id+1, size-pageBytes)
		if !whole {
			f.counts[meter.CacheMisses]++
			return false
		}
		b.parse(f.data, r.seqShift)
	}
	f.counts[meter.CacheHits]++
	return true
}

// withRoom returns buf empty, with capacity for size bytes and a little more. The fast
// paths that decompress and decode a block read beyond its end, if they may.
func withRoom(buf []byte, size int) []byte {
	return slices.Grow(buf[:0], size+max(frame.SpareBytes, shortRecordRoom))
}
