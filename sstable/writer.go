package sstable

import (
	"errors"
	"io"
	"slices"

	"github.com/varve/varve/bloom"
	"github.com/varve/varve/internal/wire"
	"github.com/varve/varve/kv"
)

// WriterOptions describe a new table.
type WriterOptions struct {
	ID          uint64 // random, and not zero
	Compression Compression
}

const writeBytes = 256 << 10

// Tags of the fields of the properties frame.
const (
	tagEntries = 1 // kv.Properties
	tagLayout  = 2
)

// A layout says where the parts of a table are.
type layout struct {
	filterStart, filterLines int64
	rootStart                int64
	blockPages               int64
}

// A Writer writes one table. It holds the index and eight bytes a key until
// Finish. After an error, every call returns that error.
type Writer struct {
	framer
	dst     io.Writer
	opts    WriterOptions
	err     error
	out     []byte // not yet written
	written int64

	seen    tally
	hashes  []bloom.Hash
	block   blockBuilder
	page    indexBuilder
	pages   []index
	scratch []byte
}

// NewWriter returns a writer of a table to dst, which it buffers.
func NewWriter(dst io.Writer, opts WriterOptions) *Writer {
	return &Writer{dst: dst, opts: opts, out: format.AppendStamp(nil, wire.Stamp{ID: opts.ID})}
}

// Size returns the bytes of the table so far, and after Finish, in all.
func (w *Writer) Size() int64 { return w.written + int64(len(w.out)) }

// Add copies in the next entry.
func (w *Writer) Add(e *kv.Entry) error {
	if w.err != nil {
		return w.err
	}
	shared, sameKey, err := w.seen.check(e)
	if err != nil {
		w.err = err
		return err
	}
	if w.seen.Entries > 0 && w.block.sizeWith(e) > w.opts.Compression.blockPages()*pageBytes {
		if w.finishBlock(e.Key); sameKey {
			w.block.newerSeq = w.seen.lastSeq
		}
	}
	w.block.add(e, shared)
	if w.seen.add(e, shared, sameKey); !sameKey {
		w.hashes = append(w.hashes, bloom.Sum(e.Key))
	}
	return w.err
}

func (w *Writer) finishBlock(nextKey []byte) {
	w.scratch = w.block.finish(w.scratch[:0])
	x := w.frame(roleData, w.opts.Compression, w.scratch)
	w.scratch = appendSeparator(w.scratch[:0], w.seen.Largest, nextKey)
	if !w.page.fitsPage(w.scratch, x) {
		w.pages = append(w.pages, w.page.finish())
	}
	w.page.add(w.scratch, x)
}

func (w *Writer) frame(r role, c Compression, payload []byte) extent {
	start := w.Size()
	if w.out = w.appendFrame(w.out, wire.Place(w.opts.ID, start), r, c, payload); len(w.out) >= writeBytes {
		w.flush()
	}
	return extent{start, w.Size()}
}

func (w *Writer) flush() {
	if w.err == nil {
		_, w.err = w.dst.Write(w.out)
	}
	w.written, w.out = w.Size(), w.out[:0]
}

// Finish writes the rest of the table. It neither syncs nor closes.
func (w *Writer) Finish() (kv.Properties, error) {
	if w.err == nil && w.seen.Entries == 0 {
		w.err = errors.New("varve: a table needs at least one entry")
	}
	if w.err != nil {
		return kv.Properties{}, w.err
	}
	w.finishBlock(w.seen.Largest)

	filterStart, filter := w.Size(), bloom.Append(nil, w.hashes)
	for page := range slices.Chunk(filter, pageBytes) {
		w.frame(roleFilter, None, page)
	}
	var root indexBuilder
	for _, page := range append(w.pages, w.page.finish()) {
		root.add(page.separator(page.count()-1), w.frame(roleIndex, None, page))
	}
	rootStart := w.frame(roleIndex, None, root.finish()).start

	record := wire.AppendField(nil, tagEntries, wire.AppendProperties(nil, w.seen.Properties))
	record = wire.AppendField(record, tagLayout, wire.AppendUvarints(nil, uint64(filterStart),
		uint64(len(filter)/bloom.LineBytes), uint64(rootStart), uint64(w.opts.Compression.blockPages())))
	propsStart := w.frame(roleProperties, None, record).start
	w.out = format.AppendStamp(w.out, wire.Stamp{ID: w.opts.ID, A: uint64(propsStart)})
	w.flush()
	err := w.err
	w.err = errors.New("varve: the table is finished")
	return w.seen.Properties, err
}
