package sstable

import (
	"bytes"
	"errors"
	"io"
	"slices"

	"github.com/varve/varve/bloom"
	"github.com/varve/varve/internal/frame"
	"github.com/varve/varve/internal/wire"
	"github.com/varve/varve/kv"
)

// WriterOptions describe a new table.
type WriterOptions struct {
	_ [0]func() // not comparable, so it may gain any field

	ID          uint64 // random, and not zero
	Compression Compression
	// LoadID, unless zero, marks a table of a bulk load (an ingested table), which has no
	// range deletes. Every entry must have the Seq 1; readers are given the real one as
	// Table.Seq.
	LoadID uint64
	// Unfiltered is for a table that no Lookup will read: its filter passes every key.
	Unfiltered bool
	// Reuse, if set, is a finished writer whose buffers may be taken over.
	Reuse *Writer
}

var errLoad = errors.New("varve: a table of a bulk load takes only entries with the Seq 1")

// writeBytes is how much a Writer collects before it writes.
const writeBytes = 256 << 10

// A Writer writes one table. It holds the index and eight bytes a key until
// Finish. After an error, every call returns that error.
type Writer struct {
	maker   frame.Maker
	dst     io.Writer
	opts    WriterOptions
	err     error
	out     []byte // not yet written
	written int64

	seen          tally
	hashes        []bloom.Hash // of the distinct keys, for the filter
	filter        []byte
	block         blockBuilder
	page          indexBuilder
	pages         []index // finished, and written by Finish
	indexBytes    int64   // of pages
	firstKeyBytes int     // the length of the first key in block
	spans         spanBuilder
	scratch       []byte
}

// NewWriter returns a writer of a table to dst, which it buffers.
func NewWriter(dst io.Writer, opts WriterOptions) *Writer {
	w := &Writer{dst: dst}
	if old := opts.Reuse; old != nil {
		w.takeBuffers(old)
	}
	opts.Reuse = nil // Otherwise each writer would keep all the earlier ones alive.
	if opts.ID == 0 || opts.Compression > None {
		w.err = errors.New("varve: a table needs an ID that is not zero, and a known Compression")
	}
	w.opts = opts
	w.out = fileHeader{id: opts.ID, loadID: opts.LoadID}.append(w.out)
	return w
}

// takeBuffers takes over the buffers of a finished writer. With long keys, growing them
// again would leave a megabyte of garbage for each table.
func (w *Writer) takeBuffers(old *Writer) {
	w.out = old.out[:0]
	w.hashes = old.hashes[:0]
	w.filter = old.filter
	w.scratch = old.scratch
	w.seen.Largest = old.seen.Largest[:0]
	w.block = old.block.emptied()
	w.page = indexBuilder{first: old.page.first[:0], rests: old.page.rests[:0], records: old.page.records[:0]}
}

// Size returns about the bytes of the table so far, and after Finish, exactly.
func (w *Writer) Size() int64 { return w.offset() + w.spans.bytes + w.indexBytes }

// IndexBytes returns the size of the index so far, which w holds in memory until
// Finish. Keys with long shared prefixes can make it most of the table.
func (w *Writer) IndexBytes() int64 { return w.indexBytes }

func (w *Writer) offset() int64 { return w.written + int64(len(w.out)) }

// AddFragment copies in the next fragment of range deletes, which must have an end.
// Fragments must come in order, and so must entries, but the two may be interleaved in
// any way.
func (w *Writer) AddFragment(f kv.Fragment) error {
	if w.err == nil && w.opts.LoadID != 0 {
		w.err = errLoad
	}
	if w.err == nil {
		w.err = w.seen.addFragment(f)
	}
	if w.err == nil {
		w.spans.add(f)
	}
	return w.err
}

// Add copies in the next entry, whose Value has up to 128 KiB. Entries must come in the
// order of their keys, and the versions of a key newest first.
func (w *Writer) Add(e *kv.Entry) error {
	if w.err != nil {
		return w.err
	}
	shared, sameKey, err := w.seen.check(e)
	if w.opts.LoadID != 0 && e.Seq != 1 {
		err = errLoad
	}
	if err != nil {
		w.err = err
		return err
	}
	switch {
	case w.seen.Entries == 0:
		w.firstKeyBytes = len(e.Key)
	case w.block.sizeWith(e) > w.blockBytes() && !w.fitsBySharing(e, shared):
		w.finishBlock(e.Key)
		w.firstKeyBytes = len(e.Key)
		if sameKey {
			w.block.newerSeq = w.seen.lastSeq
		}
	}
	w.block.add(e, shared)
	w.seen.add(e, shared, sameKey)
	if !sameKey && !w.opts.Unfiltered {
		w.hashes = append(w.hashes, bloom.Sum(e.Key))
	}
	return w.err
}

func (w *Writer) blockBytes() int { return w.opts.Compression.blockPages() * pageBytes }

// fitsBySharing reports whether e belongs in the block after all, because it
// shares a long prefix with the key before it. To end the block there would store
// that prefix twice more: in the next block, and in the separator.
func (w *Writer) fitsBySharing(e *kv.Entry, shared int) bool {
	const (
		longPrefixBytes = 256
		// A cursor spells out the keys of a block, so those are bounded too.
		maxKeyBytes, minEntries = 32 << 10, 4
	)
	entries := len(w.block.tags) + 1
	if shared < longPrefixBytes || entries > restartInterval ||
		entries > minEntries && entries*max(len(e.Key), w.firstKeyBytes) > maxKeyBytes {
		return false
	}
	size := w.block.sizeWith(e) - shared
	if w.firstKeyBytes > w.blockBytes() {
		size -= w.firstKeyBytes // The block is too large for the cache in any case.
	}
	return size <= w.blockBytes()
}

// finishBlock writes the current block, and adds it to the index. nextKey is the first
// key of the next block, or the table's last key if there is none.
func (w *Writer) finishBlock(nextKey []byte) {
	w.scratch = w.block.finish(w.scratch[:0])
	x := w.frame(frame.Data, w.opts.Compression, w.scratch)
	w.scratch = appendSeparator(w.scratch[:0], w.seen.Largest, nextKey)
	if !w.page.fitsPage(w.scratch, x) {
		w.finishPage()
	}
	w.page.add(w.scratch, x)
}

func (w *Writer) finishPage() {
	page := w.page.finish()
	w.pages = append(w.pages, page)
	w.indexBytes += int64(len(page))
}

// frame appends a frame to the table, and returns where it lies.
func (w *Writer) frame(r frame.Role, c Compression, payload []byte) frame.Extent {
	start := w.offset()
	w.out = w.maker.Append(w.out, wire.Place(w.opts.ID, start), r, frame.Codec(c), payload)
	if len(w.out) >= writeBytes {
		w.flush()
	}
	return frame.Extent{Start: start, End: w.offset()}
}

func (w *Writer) flush() {
	if w.err == nil {
		_, w.err = w.dst.Write(w.out)
	}
	w.written = w.offset()
	w.out = w.out[:0]
}

// Finish writes the rest of the table. It neither syncs nor closes.
func (w *Writer) Finish() (kv.Properties, error) {
	if w.err == nil && w.seen.Entries+w.seen.spans.Spans == 0 {
		w.err = errors.New("varve: a table needs at least one entry or fragment")
	}
	if w.err != nil {
		return kv.Properties{}, w.err
	}
	if w.seen.Entries > 0 {
		w.finishBlock(w.seen.Largest)
		w.finishPage()
	}
	l := layout{blockPages: int64(w.opts.Compression.blockPages())}
	l.spanRootStart = w.finishSpans()
	l.filterStart, l.filterLines = w.finishFilter()
	l.rootStart = w.finishIndex()

	props := w.seen.total()
	propsStart := w.finishProperties(props, l)
	w.out = fileHeader{id: w.opts.ID, propsStart: propsStart, loadID: w.opts.LoadID}.append(w.out)
	w.flush()
	err := w.err
	w.err = errors.New("varve: the table is finished")
	return props, err
}

// finishProperties writes the properties and the layout, and returns where they start.
func (w *Writer) finishProperties(props kv.Properties, l layout) int64 {
	// The scratch buffer holds the summary, and after it the record that has a copy of that.
	w.scratch = wire.AppendProperties(w.scratch[:0], props)
	summaryBytes := len(w.scratch)
	w.scratch = wire.AppendField(w.scratch, tagSummary, w.scratch)
	w.scratch = wire.AppendField(w.scratch, tagLayout, l.encode())
	return w.frame(frame.Properties, None, w.scratch[summaryBytes:]).Start
}

// finishFilter writes the Bloom filter, and returns where it starts and its size in lines.
func (w *Writer) finishFilter() (start, lines int64) {
	if w.opts.Unfiltered {
		w.filter = bytes.Repeat([]byte{0xff}, bloom.LineBytes)
	} else {
		w.filter = bloom.Append(w.filter[:0], w.hashes)
	}
	start = w.offset()
	for page := range slices.Chunk(w.filter, pageBytes) {
		w.frame(frame.Filter, None, page)
	}
	return start, int64(len(w.filter) / bloom.LineBytes)
}

// finishIndex writes the index pages and their root, and returns where the root starts.
func (w *Writer) finishIndex() int64 {
	var root indexBuilder
	for i, page := range w.pages {
		root.add(page.separator(page.count()-1), w.frame(frame.Index, None, page))
		w.pages[i] = nil // The page may be freed while the root grows.
	}
	w.pages = nil
	w.indexBytes = 0
	return w.frame(frame.Index, None, root.finish()).Start
}

// finishSpans writes the span pages, if any, and returns where their root starts.
func (w *Writer) finishSpans() int64 {
	w.spans.finishPage()
	if len(w.spans.pages) == 0 {
		return w.offset()
	}
	var root indexBuilder
	for _, page := range w.spans.pages {
		root.add(page.end(), w.frame(frame.Spans, None, page))
	}
	w.spans = spanBuilder{}
	return w.frame(frame.Index, None, root.finish()).Start
}
