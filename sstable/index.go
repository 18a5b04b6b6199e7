package sstable

import (
	"bytes"
	"encoding/binary"

	"github.com/varve/varve/internal/base/offheap"
	"github.com/varve/varve/internal/frame"
	"github.com/varve/varve/internal/wire"
	"github.com/varve/varve/kv"
)

// An index maps separators to consecutive frames. A frame's separator is at or
// above its last key, and below the next frame's first unless the two are
// versions of one key. Index pages and the root have the same layout:
//
//	count, prefix length, offset of the first frame | prefix | records | suffixes
//
// The prefix is what all of the separators share, and a suffix is the rest of one. A
// record has three words: the head of the suffix, which settles most comparisons; where
// the suffix ends; and where the frame ends.
type index []byte

const (
	indexHeaderBytes  = 4 + 4 + 8
	recordBytes       = 4 + 4 + 4
	maxPageRecords    = pageBytes / recordBytes
	maxSeparatorBytes = kv.MaxBoundBytes
)

// These are the offsets of the fields in the header of an index, after the count.
const (
	prefixBytesField = 4
	firstFrameField  = 8
)

// These are the offsets of the fields in a record, after the head.
const (
	suffixEndField = 4
	frameEndField  = 8
)

// head returns the first four bytes of suffix, padded with zeros, as a number that
// sorts as they do.
func head(suffix []byte) uint32 {
	if len(suffix) >= 4 {
		return binary.BigEndian.Uint32(suffix)
	}
	var h uint32
	for i, b := range suffix {
		h |= uint32(b) << (24 - 8*i)
	}
	return h
}

func (x index) word(offset int) uint32 { return binary.LittleEndian.Uint32(x[offset : offset+4]) }
func (x index) count() int             { return int(x.word(0)) }
func (x index) records() int           { return indexHeaderBytes + int(x.word(prefixBytesField)) }
func (x index) prefix() []byte         { return x[indexHeaderBytes:x.records()] }

// field returns a field of records i-1 and i. Each record stores only where its part
// ends, so the two give the start and end of record i's part.
func (x index) field(i, field int) (start, end uint32) {
	at := x.records() + i*recordBytes + field
	if i > 0 {
		start = x.word(at - recordBytes)
	}
	return start, x.word(at)
}

func (x index) suffix(i int) []byte {
	start, end := x.field(i, suffixEndField)
	return x[x.records()+x.count()*recordBytes:][start:end]
}

// separator returns a copy of separator i.
func (x index) separator(i int) []byte { return append(bytes.Clone(x.prefix()), x.suffix(i)...) }

// extent returns where frame i lies in the file.
func (x index) extent(i int) frame.Extent {
	base := int64(binary.LittleEndian.Uint64(x[firstFrameField:]))
	start, end := x.field(i, frameEndField)
	return frame.Extent{Start: base + int64(start), End: base + int64(end)}
}

// validPage is valid for an index page, which is not empty and, unlike a root, has a
// limit on its records.
func (x index) validPage() bool { return x.valid() && x.count() > 0 && x.count() <= maxPageRecords }

// valid reports whether the other methods are safe to call.
func (x index) valid() bool {
	if len(x) < indexHeaderBytes ||
		indexHeaderBytes+int64(x.word(prefixBytesField))+int64(x.word(0))*recordBytes > int64(len(x)) {
		return false
	}
	suffixBytes := uint32(len(x) - x.records() - x.count()*recordBytes)
	for i := range x.count() {
		if start, end := x.field(i, suffixEndField); start > end || end > suffixBytes {
			return false
		}
	}
	return binary.LittleEndian.Uint64(x[firstFrameField:]) < wire.MaxSize
}

// searchPage is search for an index page, which is seldom in the processor's cache. It
// asks for all of the page at once, where the search would wait for line after line.
func (x index) searchPage(key []byte) int {
	offheap.PrefetchAll(x[:min(len(x), pageBytes)])
	return x.search(key)
}

// search returns the first record whose separator is not below key, or count.
func (x index) search(key []byte) int {
	prefix := x.prefix()
	if !bytes.HasPrefix(key, prefix) {
		if bytes.Compare(key, prefix) < 0 {
			return 0
		}
		return x.count()
	}
	key = key[len(prefix):]
	want, records := head(key), x[x.records():]
	low, high := firstHeadFrom(records, x.count(), want), x.count()
	if low == high || records.word(low*recordBytes) > want {
		return low
	}
	// Any number of separators may have the key's head, so their suffixes must decide.
	for low < high {
		mid := int(uint(low+high) / 2)
		if h := records.word(mid * recordBytes); h < want || h == want && bytes.Compare(x.suffix(mid), key) < 0 {
			low = mid + 1
		} else {
			high = mid
		}
	}
	return low
}

// firstHeadFrom returns the first of n records whose head is not below want, or n.
//
// It is a binary search that chooses each half by arithmetic. With a branch, the processor
// would guess wrong at every other step.
func firstHeadFrom(records index, n int, want uint32) int {
	low := 0
	for n++; n > 1; { // There are n places that the result may have, from low on.
		half := n / 2
		// All the bits of this are set if the head is below want, and otherwise none.
		below := int((int64(records.word((low+half-1)*recordBytes)) - int64(want)) >> 63)
		low += half & below
		n -= half
	}
	return low
}

// An indexBuilder collects the records of one index. The common prefix is not known
// until the end, so to save memory it keeps only the part of each separator that differs
// from the first.
type indexBuilder struct {
	base        int64  // the offset of the first frame
	first       []byte // the first separator
	rests       []byte // of each separator, what it does not share with first
	records     []indexRecord
	prefixBytes int
	totalBytes  int // of the separators, in full
	longest     int
}

type indexRecord struct{ shared, restEnd, frameEnd uint32 }

// sharedWith returns the length that the prefix would have with separator added.
func (b *indexBuilder) sharedWith(separator []byte) int {
	if len(b.records) == 0 {
		return len(separator)
	}
	return sharedPrefix(b.first[:b.prefixBytes], separator)
}

// fitsPage reports whether the record belongs in this index page.
//
// Long separators are allowed to overfill a page, since with one to a page the root
// would be as large as the index. So a page takes a few records whatever their size, and
// more for as long as a shared prefix keeps them within the room of those few.
func (b *indexBuilder) fitsPage(separator []byte, x frame.Extent) bool {
	const minRecords = 4
	n := len(b.records) + 1
	size := indexHeaderBytes + n*recordBytes + b.totalBytes + len(separator) - (n-1)*b.sharedWith(separator)
	switch {
	case n <= minRecords:
		return true
	case n > maxPageRecords || x.End-b.base >= 1<<32:
		return false
	}
	return size <= max(pageBytes, minRecords*b.longest)
}

func (b *indexBuilder) add(separator []byte, x frame.Extent) {
	if len(b.records) == 0 {
		b.base = x.Start
		b.first = append(b.first, separator...)
		b.prefixBytes = len(separator)
	}
	shared := sharedPrefix(b.first, separator)
	b.prefixBytes = min(b.prefixBytes, shared)
	b.totalBytes += len(separator)
	b.longest = max(b.longest, len(separator))
	b.rests = append(b.rests, separator[shared:]...)
	b.records = append(b.records, indexRecord{uint32(shared), uint32(len(b.rests)), uint32(x.End - b.base)})
}

// finish returns the index, and empties the builder.
func (b *indexBuilder) finish() index {
	le, n := binary.LittleEndian, len(b.records)
	records := indexHeaderBytes + b.prefixBytes
	suffixes := records + n*recordBytes
	x := make([]byte, suffixes, suffixes+b.totalBytes-n*b.prefixBytes)
	le.PutUint32(x, uint32(n))
	le.PutUint32(x[prefixBytesField:], uint32(b.prefixBytes))
	le.PutUint64(x[firstFrameField:], uint64(b.base))
	copy(x[indexHeaderBytes:], b.first[:b.prefixBytes])
	var restStart uint32
	for i, r := range b.records {
		start := len(x)
		x = append(x, b.first[b.prefixBytes:r.shared]...)
		x = append(x, b.rests[restStart:r.restEnd]...)
		restStart = r.restEnd
		record := x[records+i*recordBytes:]
		le.PutUint32(record, head(x[start:]))
		le.PutUint32(record[suffixEndField:], uint32(len(x)-suffixes))
		le.PutUint32(record[frameEndField:], r.frameEnd)
	}
	*b = indexBuilder{base: b.base, first: b.first[:0], rests: b.rests[:0], records: b.records[:0]}
	return x
}

// appendSeparator appends a short key that is at or above last and below next, or equal
// to both. It does the job of LevelDB's FindShortestSeparator.
func appendSeparator(dst, last, next []byte) []byte {
	n := sharedPrefix(last, next)
	if n == len(last) {
		return append(dst, last...)
	}
	if n+1 < len(next) {
		// This proper prefix of next includes the byte at which next is above last.
		return append(dst, next[:n+1]...)
	}
	// The keys already differ at byte n, so any later byte of last may be raised.
	for n++; n < len(last)-1; n++ {
		if last[n] != 0xff {
			return append(append(dst, last[:n]...), last[n]+1)
		}
	}
	return append(dst, last...)
}
