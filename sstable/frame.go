// Package sstable writes and reads SSTables: sorted, immutable files of entries.
//
//	header | data blocks | span pages | span root | filter pages | index pages | root | properties | footer
//
// The index has two levels: the root lists the index pages, and those list the data
// blocks. The Bloom filter is cut into pages too. Span pages hold the range deletes
// (range tombstones), and have a root of their own.
//
// Opening a table reads its footer, its properties and its roots. Everything else is
// read on demand, checked, and kept in a Cache.
package sstable

import (
	"github.com/varve/varve/internal/base/cache"
	"github.com/varve/varve/internal/frame"
	"github.com/varve/varve/internal/wire"
)

var format = wire.TableFormat

// A fileHeader is the header or the footer of a table.
type fileHeader struct {
	id         uint64
	propsStart int64  // the offset of the properties; zero in the header
	loadID     uint64 // WriterOptions.LoadID
}

func (h fileHeader) append(dst []byte) []byte {
	return format.AppendHeader(dst, wire.Header{ID: h.id, Fields: [2]uint64{uint64(h.propsStart), h.loadID}})
}

func decodeFileHeader(h wire.Header) fileHeader {
	return fileHeader{id: h.ID, propsStart: int64(h.Fields[0]), loadID: h.Fields[1]}
}

// Compression is how data blocks are stored.
type Compression uint8

// The compressions. Their values are stored on disk.
const (
	S2   = Compression(frame.S2)
	Zstd = Compression(frame.Zstd)
	None = Compression(frame.None)
)

// blockPages returns the size of a data block, in pages of the cache. A get decodes a
// whole block, so small blocks are faster. Zstd needs larger ones to compress well
// enough to be worth its cost.
func (c Compression) blockPages() int {
	if c == Zstd {
		return maxBlockPages
	}
	return 1
}

const (
	pageBytes     = cache.PageBytes
	maxBlockPages = 4
)

// maxValueBytes is the limit on the Value of an entry in a table. A store keeps
// larger ones in value files.
const maxValueBytes = 128 << 10

// A file reads and checks the frames of a table.
type file struct {
	frame.File
	// seqShift is added to every sequence number that is read. The entries of a bulk load
	// are all stored with the number 1, so for them it is the load's number less one. For
	// any other table it is zero.
	seqShift uint64
}

func newFile(t Table) file {
	return file{
		File:     frame.File{Source: wire.Source{Name: t.Name, File: t.File}, ID: t.ID, Size: t.Size},
		seqShift: max(t.Seq, 1) - 1,
	}
}

func (f *file) readFooter() (fileHeader, error) {
	h, err := format.ReadFooter(f.Source, f.Size, f.ID)
	return decodeFileHeader(h), err
}

// load reads and checks a frame that is not data.
func (f *file) load(x frame.Extent, want frame.Role, buf *[]byte) ([]byte, error) {
	stored, err := f.Read(x, buf)
	if err != nil {
		return nil, err
	}
	return f.Unframe(stored, x.Start, want, nil)
}

// decodeBlock checks the data frame at offset and sets b to it.
func (f *file) decodeBlock(stored []byte, offset int64, buf *[]byte, b *block) ([]byte, error) {
	data, err := f.Unframe(stored, offset, frame.Data, buf)
	if err == nil && (len(data) == 0 || b.parse(data, f.seqShift) != len(data)) {
		err = f.malformedBlock(offset)
	}
	return data, err
}

func (f *file) malformedBlock(offset int64) error { return f.Corrupt(offset, "malformed block") }
