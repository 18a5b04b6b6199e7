// Package sstable writes and reads tables: sorted, immutable files of entries.
//
//	stamp | data blocks | span pages | span root | filter pages | index pages | root | properties | stamp
//
// Opening a table reads its properties and its roots, which index the pages.
// Everything else is read on demand, checked, and kept in a Cache.
package sstable

import (
	"github.com/varve/varve/internal/base/cache"
	"github.com/varve/varve/internal/format/frame"
	"github.com/varve/varve/internal/format/wire"
)

// The last stamp's A is the offset of the properties. B is WriterOptions.LoadID.
var format = wire.TableFormat

// Compression is how data blocks are stored.
type Compression uint8

// The compressions. Their values are stored on disk.
const (
	S2   = Compression(frame.S2)
	Zstd = Compression(frame.Zstd)
	None = Compression(frame.None)
)

// blockPages is the size of a data block, in pages of the cache. A get decodes
// a whole block, so small is fast; zstd needs more to earn its cost.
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

// A file is a table's frames.
type file struct {
	frame.File
	// seqShift is what a loaded table adds to the sequence number 1 of its entries.
	seqShift uint64
}

func newFile(t Table) file {
	return file{frame.File{Source: wire.Source{Name: t.Name, File: t.File}, ID: t.ID, Size: t.Size}, max(t.Seq, 1) - 1}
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
