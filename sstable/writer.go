package sstable

import (
	"bytes"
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
	dst     io.Writer
	opts    WriterOptions
	err     error
	out     []byte // not yet written
	written int64

	props   kv.Properties // Largest is the key added last
	lastSeq uint64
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

var (
	errOrder = errors.New("varve: entries were added to a table out of order")
	errEntry = errors.New("varve: an entry is beyond the limits of a table")
	errEmpty = errors.New("varve: a table needs at least one entry")
)

// Add copies in the next entry.
func (w *Writer) Add(e *kv.Entry) error {
	p := &w.props
	shared := sharedPrefix(p.Largest, e.Key)
	sameKey := p.Entries > 0 && shared == len(e.Key) && shared == len(p.Largest)
	switch {
	case w.err != nil:
		return w.err
	case len(e.Key) > kv.MaxKeyBytes || len(e.Value) > kv.MaxValueBytes || e.Seq-1 >= kv.MaxSeq || !e.Kind.Known():
		w.err = errEntry
		return w.err
	case sameKey && e.Seq >= w.lastSeq,
		shared < len(p.Largest) && (shared == len(e.Key) || e.Key[shared] < p.Largest[shared]):
		w.err = errOrder
		return w.err
	case p.Entries == 0:
		p.Smallest, p.Largest, p.MinSeq = append([]byte{}, e.Key...), []byte{}, e.Seq
	case w.block.sizeWith(e) > w.opts.Compression.blockPages()*pageBytes:
		w.finishBlock(e.Key)
		if sameKey {
			w.block.newerSeq = w.lastSeq
		}
	}
	w.block.add(e, shared)
	if !sameKey {
		w.hashes = append(w.hashes, bloom.Sum(e.Key))
		p.Largest = append(p.Largest[:shared], e.Key[shared:]...)
	}
	if p.Entries++; e.Kind == kv.Delete {
		p.Deletes++
	}
	p.RawBytes += int64(len(e.Key) + len(e.Value))
	p.MinSeq, p.MaxSeq, w.lastSeq = min(p.MinSeq, e.Seq), max(p.MaxSeq, e.Seq), e.Seq
	return w.err
}

func (w *Writer) finishBlock(nextKey []byte) {
	w.scratch = w.block.finish(w.scratch[:0])
	x := w.frame(roleData, w.opts.Compression, w.scratch)
	w.scratch = appendSeparator(w.scratch[:0], w.props.Largest, nextKey)
	if !w.page.fitsPage(w.scratch, x) {
		w.pages = append(w.pages, w.page.finish())
	}
	w.page.add(w.scratch, x)
}

func (w *Writer) frame(r role, c Compression, payload []byte) extent {
	start := w.Size()
	if w.out = appendFrame(w.out, wire.Place(w.opts.ID, start), r, c, payload); len(w.out) >= writeBytes {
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
	if w.err == nil && w.props.Entries == 0 {
		w.err = errEmpty
	}
	if w.err != nil {
		return kv.Properties{}, w.err
	}
	w.finishBlock(w.props.Largest)
	w.props.Keys, w.props.Largest = int64(len(w.hashes)), bytes.Clone(w.props.Largest)

	filterStart, filter := w.Size(), bloom.Append(nil, w.hashes)
	for page := range slices.Chunk(filter, pageBytes) {
		w.frame(roleFilter, None, page)
	}
	var root indexBuilder
	for _, page := range append(w.pages, w.page.finish()) {
		root.add(page.separator(page.count()-1), w.frame(roleIndex, None, page))
	}
	rootStart := w.frame(roleIndex, None, root.finish()).start

	record := wire.AppendField(nil, tagEntries, wire.AppendProperties(nil, w.props))
	record = wire.AppendField(record, tagLayout, wire.AppendUvarints(nil, uint64(filterStart),
		uint64(len(filter)/bloom.LineBytes), uint64(rootStart), uint64(w.opts.Compression.blockPages())))
	propsStart := w.frame(roleProperties, None, record).start
	w.out = format.AppendStamp(w.out, wire.Stamp{ID: w.opts.ID, A: uint64(propsStart)})
	w.flush()
	err := w.err
	w.err = errors.New("varve: the table is finished")
	return w.props, err
}
