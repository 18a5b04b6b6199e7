package sstable

import (
	"bytes"

	"github.com/varve/varve/internal/base/cache"
	"github.com/varve/varve/internal/frame"
	"github.com/varve/varve/kv"
)

// loadSpans reads a span page, and checks it against its root.
func (f *fetcher) loadSpans(r *Reader, i int, buf *[]byte) (spanPage, []kv.Fragment, error) {
	x := r.spanRoot.extent(i)
	page, err := f.readPage(r, x, frame.Spans, buf)
	if err != nil {
		return nil, nil, err
	}
	end, err := f.rootSeparator(r, &r.spanRoot, i)
	if err != nil {
		return nil, nil, err
	}
	fragments, ok := spanPage(page).fragments()
	if !ok || !bytes.Equal(spanPage(page).end(), end) {
		return nil, nil, r.malformedBlock(x.Start)
	}
	return page, fragments, nil
}

// cover is as for kv.Coverer, over the range deletes of r, which must have some. The
// result may point into the cache.
func (f *fetcher) cover(r *Reader, key []byte, seq uint64) (kv.Cover, error) {
	if !kv.Below(key, r.spanEnd) {
		return kv.Cover{Since: r.spanEnd}, nil
	}
	// A page's last bound belongs to the next page. So the search is for the first page
	// that ends above key, which is at or above key followed by a zero.
	f.spanKey = append(append(f.spanKey[:0], key...), 0)
	i, err := f.searchRoot(r, &r.spanRoot, f.spanKey)
	if err != nil {
		return kv.Cover{}, err
	}
	i = min(i, r.spanRoot.count()-1)
	page := spanPage(f.pin.Get(r.spanID+uint64(i), cache.Metadata))
	if page == nil && (f.spansOf != r || f.spansPage != i) {
		f.spansOf = nil
		if f.spans, _, err = f.loadSpans(r, i, &f.spanBuf); err != nil {
			return kv.Cover{}, err
		}
		f.spansOf, f.spansPage = r, i
		f.pin.Put(r.spanID+uint64(i), cache.Metadata, f.spans)
	}
	if page == nil {
		page = f.spans
	}
	c := page.cover(key, seq)
	if !kv.Below(key, c.Until) {
		return kv.Cover{}, r.malformedBlock(r.spanRoot.extent(i).Start)
	}
	return c, nil
}

// A SpanReader reads the range deletes of tables, for one goroutine. Neither a
// Lookup nor a Cursor applies them.
type SpanReader struct {
	fetcher
	bounds []byte
}

// Cover is as for kv.Coverer, over the range deletes of r.
func (s *SpanReader) Cover(r *Reader, key []byte, seq uint64) (kv.Cover, error) {
	if r.props.Spans == 0 {
		return kv.Cover{}, nil
	}
	s.pin = r.cache.pages().Pin()
	defer s.unpin(r.cache)
	c, err := s.cover(r, key, seq)
	// The bounds are copied out, because the cache is about to be unpinned.
	s.bounds = append(append(s.bounds[:0], c.Since...), c.Until...)
	c.Since = s.bounds[:len(c.Since)]
	if c.Until != nil {
		c.Until = s.bounds[len(c.Since):]
	}
	if c.Seq > 0 {
		c.Start, c.End = c.Since, c.Until
	}
	return c, err
}
