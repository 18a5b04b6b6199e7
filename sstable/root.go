package sstable

import (
	"bytes"
	"encoding/binary"
	"slices"
	"unsafe"

	"github.com/varve/varve/internal/frame"
	"github.com/varve/varve/internal/wire"
)

// A root is the top level of an index: it has the last separator and the place of
// each page. It is searched through a fetcher, since that may read the file.
//
// Keys with long shared prefixes have long separators, and their root can be a
// quarter of the size of the keys themselves. If that is more than the table's
// share of memory, the separators stay on disk, and the root is sparse.
type root struct {
	pages  int
	whole  index       // nil if the root is sparse
	sparse *sparseRoot // or nil
}

func (r *root) count() int { return r.pages }

func (r *root) extent(page int) frame.Extent {
	if r.sparse != nil {
		return r.sparse.extent(page)
	}
	return r.whole.extent(page)
}

func (r *root) heapBytes() int64 {
	if r.sparse != nil {
		return int64(r.sparse.ownPrefixBytes) + int64(len(r.sparse.records))*sparseRecordBytes
	}
	return int64(cap(r.whole))
}

// A sparseRoot keeps of each separator only the place where it departs from the
// one before. That is a Patricia trie, in an array. As in a String B-tree, a search
// follows the key through the trie blindly, reads the one separator that it
// comes to, and tells from the first byte that differs where the key belongs.
type sparseRoot struct {
	prefix         []byte // of all the separators
	ownPrefixBytes int    // zero if prefix is a part of one of the table's bounds
	firstPage      int64  // the file offset that frameEnd counts from
	firstSuffix    int64  // the file offset that suffixEnd counts from
	records        []sparseRecord
}

// A sparseRecord is what a sparseRoot keeps of one page.
type sparseRecord struct {
	frameEnd, suffixEnd uint32
	checksum            uint32 // of the suffix, since that of the root covers only the whole
	shared              uint32 // how many bytes the suffix shares with the one before
	next                int16  // the byte that follows those, or -1 if there is none
}

const sparseRecordBytes = int64(unsafe.Sizeof(sparseRecord{}))

// before returns the record before record i, whose ends are where i's frame and suffix
// start.
func (s *sparseRoot) before(i int) sparseRecord {
	if i == 0 {
		return sparseRecord{}
	}
	return s.records[i-1]
}

func (s *sparseRoot) extent(i int) frame.Extent {
	return frame.Extent{Start: s.firstPage + int64(s.before(i).frameEnd), End: s.firstPage + int64(s.records[i].frameEnd)}
}

// closest returns a record whose suffix shares as many leading bytes with key as
// any does. Where key leaves the trie, the record is in the first branch.
func (s *sparseRoot) closest(key []byte) int {
	const all = ^uint32(0)
	best, sharedWithBest := 0, all
	for i := 1; i < len(s.records); i++ {
		switch r := &s.records[i]; {
		case r.shared > sharedWithBest:
			// The record is inside a branch that key has not taken.
		case int64(r.shared) < int64(len(key)) && int16(key[r.shared]) == r.next:
			// Key has this record's byte at the place where it branches off.
			best, sharedWithBest = i, all
		default:
			sharedWithBest = r.shared
		}
	}
	return best
}

// place returns the first record whose suffix is not below key, given the
// closest record and its suffix.
func (s *sparseRoot) place(key []byte, closest int, suffix []byte) int {
	matched, i := sharedPrefix(key, suffix), closest
	if bytes.Compare(key, suffix) <= 0 {
		// Key comes before all the suffixes that start with the matched bytes.
		for i > 0 && int64(s.records[i].shared) >= int64(matched) {
			i--
		}
		return i
	}
	// Key comes after closest, and before the first suffix that branches off above it.
	for i++; i < len(s.records); i++ {
		r := &s.records[i]
		if int64(r.shared) < int64(matched) || int64(r.shared) == int64(matched) && r.next > int16(key[matched]) {
			break
		}
	}
	return i
}

// searchRoot returns the first page whose last separator is not below key, or the
// number of pages.
func (f *fetcher) searchRoot(r *Reader, in *root, key []byte) (int, error) {
	s := in.sparse
	if s == nil {
		return in.whole.search(key), nil
	}
	rest, ok := bytes.CutPrefix(key, s.prefix)
	switch {
	case ok:
	case bytes.Compare(key, s.prefix) < 0:
		return 0, nil
	default:
		return in.pages, nil
	}
	if len(rest) == 0 {
		return 0, nil
	}
	closest := s.closest(rest)
	suffix, err := f.readSuffix(r, s, closest)
	if err != nil {
		return 0, err
	}
	return s.place(rest, closest, suffix), nil
}

// rootSeparator returns a copy of the last separator of a page.
func (f *fetcher) rootSeparator(r *Reader, in *root, page int) ([]byte, error) {
	if in.sparse == nil {
		return in.whole.separator(page), nil
	}
	suffix, err := f.readSuffix(r, in.sparse, page)
	return slices.Concat(in.sparse.prefix, suffix), err
}

// readSuffix returns the suffix of record i, which is valid until the next call.
func (f *fetcher) readSuffix(r *Reader, s *sparseRoot, i int) ([]byte, error) {
	start := s.before(i).suffixEnd
	offset, size := s.firstSuffix+int64(start), int(s.records[i].suffixEnd-start)
	if size == 0 {
		return nil, nil
	}
	f.suffix = slices.Grow(f.suffix[:0], size)[:size]
	var err error
	f.unpinned(func() { err = r.ReadFull(f.suffix, offset) })
	if err == nil && wire.Checksum(0, f.suffix) != s.records[i].checksum {
		err = r.Corrupt(offset, "checksum mismatch")
	}
	return f.suffix, err
}

// loadRoot reads the root at x. items is how many entries or range deletes its pages
// hold, which must be zero exactly if it has no pages. The root is made sparse if it is
// over maxBytes, and that would shrink it to a quarter or less.
func (r *Reader) loadRoot(x frame.Extent, items, maxBytes int64) (root, error) {
	const headerBytes = frame.HeaderBytes + indexHeaderBytes
	const minShrinkFactor = 4
	size := x.End - x.Start
	if size > max(maxBytes, headerBytes) && x.Start >= 0 && x.End <= r.Size && items > 0 {
		var header [headerBytes]byte
		if err := r.ReadFull(header[:], x.Start); err != nil {
			return root{}, err
		}
		pages := int64(index(header[frame.HeaderBytes:]).word(0))
		if pages > 0 && minShrinkFactor*pages*sparseRecordBytes <= size {
			sparse, err := r.loadSparseRoot(x, header[:])
			return root{pages: int(pages), sparse: sparse}, err
		}
	}
	payload, err := r.load(x, frame.Index, new([]byte))
	if err != nil {
		return root{}, err
	}
	whole := index(payload)
	if !whole.valid() || (whole.count() == 0) != (items == 0) {
		return root{}, r.Corrupt(x.Start, "malformed index")
	}
	return root{pages: whole.count(), whole: whole}, nil
}

// loadSparseRoot reads and checks the root at x a piece at a time, so that it is never
// all in memory. header holds the header of its frame, followed by that of the index.
// Nothing has been checksummed until the end, so every length is checked before it is
// used.
func (r *Reader) loadSparseRoot(x frame.Extent, header []byte) (*sparseRoot, error) {
	le, fields := binary.LittleEndian, index(header[frame.HeaderBytes:])
	pages, prefixBytes := int64(fields.word(0)), int64(fields.word(prefixBytesField))
	in := frameStream{window: wire.Window{Source: r.Source, Size: x.End}, offset: x.Start + int64(len(header))}
	in.checksum = wire.Checksum(wire.Place(r.ID, x.Start), header[4:])
	s := &sparseRoot{firstPage: int64(le.Uint64(fields[firstFrameField:])), firstSuffix: in.offset + prefixBytes + pages*recordBytes}
	malformed := r.Corrupt(x.Start, "malformed index")
	_, role, codec := frame.Header(header)
	if role != frame.Index || codec != frame.None || s.firstSuffix > x.End || uint64(s.firstPage) >= wire.MaxSize ||
		prefixBytes > maxSeparatorBytes {
		return nil, malformed
	}

	if prefix := in.next(prefixBytes); bytes.HasPrefix(r.props.Largest, prefix) {
		s.prefix = r.props.Largest[:len(prefix)]
	} else {
		s.prefix = bytes.Clone(prefix)
		s.ownPrefixBytes = len(prefix)
	}
	s.records = make([]sparseRecord, pages)
	for i := range s.records {
		record := in.next(recordBytes)
		s.records[i] = sparseRecord{suffixEnd: le.Uint32(record[suffixEndField:]), frameEnd: le.Uint32(record[frameEndField:]), next: -1}
	}
	var previous []byte
	for i := 0; i < len(s.records) && in.window.Err == nil; i++ {
		record := &s.records[i]
		size := int64(record.suffixEnd) - int64(s.before(i).suffixEnd)
		if size < 0 || size > min(x.End-in.offset, maxSeparatorBytes) {
			return nil, malformed
		}
		suffix := in.next(size)
		shared := sharedPrefix(previous, suffix)
		record.checksum = wire.Checksum(0, suffix)
		record.shared = uint32(shared)
		if shared < len(suffix) {
			record.next = int16(suffix[shared])
		}
		previous = append(previous[:0], suffix...)
	}
	// The checksum also covers whatever follows the last suffix.
	for in.offset < x.End && in.window.Err == nil {
		in.next(min(x.End-in.offset, maxSeparatorBytes))
	}

	switch {
	case in.window.Err != nil:
		return nil, in.window.Err
	case in.checksum != le.Uint32(header):
		return nil, r.Corrupt(x.Start, "checksum mismatch")
	}
	return s, nil
}

// A frameStream reads a large frame in pieces, and works out its checksum.
type frameStream struct {
	window   wire.Window
	offset   int64
	checksum uint32
}

// next returns n more bytes, which the frame must have. They are valid until the
// next call.
func (s *frameStream) next(n int64) []byte {
	piece := s.window.From(s.offset, int(n))[:n]
	s.offset += n
	s.checksum = wire.Checksum(uint64(s.checksum), piece) // The seed of a CRC continues it.
	return piece
}
