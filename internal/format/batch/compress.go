package batch

import (
	"encoding/binary"
	"slices"

	"github.com/klauspost/compress/s2"

	"github.com/varve/varve/internal/wire"
	"github.com/varve/varve/kv"
)

// In a log, a commit of large values may be stored as a compressed part: the byte
// compressedPart, and an S2 block with its length. The part stands for the operations that
// it decodes to. So a group commit still joins batches by concatenating them, and each
// writer compresses its own before it takes any lock.

// compressedPart takes the place of an operation's kind, and is far above all of those.
const compressedPart = 0x80

const (
	// maxExpandedBytes limits what the compressed parts of one frame decode to together.
	maxExpandedBytes = 4 << 20
	// maxCompressibleBytes bounds the buffer of a Compressor.
	maxCompressibleBytes = 1 << 20
	// minMeanBytes is the mean size of an operation from which a batch is compressed. With
	// values of 4 and of 64 KiB, that took about as long as the log needed for the bytes
	// that it saved. Small values cost the disk more in compactions than in the log.
	minMeanBytes = 2 << 10
	// maxSkips is the most batches that a Compressor passes over between two attempts.
	maxSkips = 64
)

// WorthCompressing reports whether b has the size to be given to a Compressor.
func (b *Batch) WorthCompressing() bool {
	return len(b.Data) >= minMeanBytes && len(b.Data) <= maxCompressibleBytes && len(b.Data)/minMeanBytes >= b.Entries
}

// A Compressor turns batches into what the log stores. After each batch that does not
// compress it passes over twice as many as the last time, so that such data costs almost
// nothing. The zero Compressor is ready, for one goroutine.
type Compressor struct {
	buf       []byte
	skipsLeft int
	lastSkips int
}

// Compress returns b as a compressed part or, unless that saves an eighth, its plain
// data. The result is valid until the next call.
func (c *Compressor) Compress(b *Batch) []byte {
	if c.skipsLeft > 0 {
		c.skipsLeft--
		return b.Data
	}
	part := c.encode(b.Data)
	if len(part) > len(b.Data)-len(b.Data)/8 {
		c.lastSkips = min(max(2*c.lastSkips, 1), maxSkips)
		c.skipsLeft = c.lastSkips
		return b.Data
	}
	c.lastSkips = 0
	return part
}

// encode returns data as a compressed part.
func (c *Compressor) encode(data []byte) []byte {
	// The block is made in place, and its header is then put just before it.
	const maxHeaderBytes = 1 + binary.MaxVarintLen32
	size := maxHeaderBytes + s2.MaxEncodedLen(len(data))
	c.buf = slices.Grow(c.buf[:0], size)[:size]
	block := s2.Encode(c.buf[maxHeaderBytes:], data)
	header := binary.AppendUvarint([]byte{compressedPart}, uint64(len(block)))
	part := c.buf[maxHeaderBytes-len(header) : maxHeaderBytes+len(block)]
	copy(part, header)
	return part
}

// An Expander reads what a log stores. The zero Expander is ready, for one goroutine.
type Expander struct{ buf []byte }

// Parse is the function Parse for data that may have compressed parts. The batch is valid
// until the next call.
func (x *Expander) Parse(logged []byte) (Batch, error) {
	if b, err := Parse(logged); err == nil {
		return b, nil // It has no compressed part, and so needs no copy.
	}
	x.buf = x.buf[:0]
	var e kv.Entry
	for d := (wire.Decoder{Rest: logged}); len(d.Rest) > 0; {
		start := d.Rest
		var err error
		switch kind := start[0]; {
		case kind == compressedPart:
			d.Rest = d.Rest[1:]
			err = x.appendDecoded(d.Bytes())
		case kv.Kind(kind) > kv.DeleteRange:
			err = kv.ErrNewerFormat
		default:
			Next(&d, &e)
			x.buf = append(x.buf, start[:len(start)-len(d.Rest)]...)
		}
		switch {
		case err != nil:
			return Batch{}, err
		case d.Failed:
			return Batch{}, ErrMalformed
		}
	}
	return Parse(x.buf)
}

// appendDecoded appends the operations of an S2 block to x.buf.
func (x *Expander) appendDecoded(block []byte) error {
	start := len(x.buf)
	size, err := s2.DecodedLen(block)
	if err != nil || size == 0 || size > maxExpandedBytes-start {
		return ErrMalformed
	}
	x.buf = slices.Grow(x.buf, size)[:start+size]
	if _, err := s2.Decode(x.buf[start:], block); err != nil {
		return ErrMalformed
	}
	_, err = Parse(x.buf[start:]) // A part holds whole operations, and no other part.
	return err
}
