package sstable

import (
	"bytes"
	"encoding/binary"

	"github.com/varve/varve/internal/wire"
	"github.com/varve/varve/kv"
)

const (
	// restartInterval is how many entries lie between restart points.
	restartInterval = 16
	// restartBytes is the size of a restart point, which is two 16-bit offsets.
	restartBytes = 4
	// kindBits is how many low bits of a tag hold the kind. The rest hold the Seq.
	kindBits = 4
	// maxTagBytes is the width of the widest tag.
	maxTagBytes = 8
	// maxBlockEntries is the limit on the entries in a block.
	maxBlockEntries = maxBlockPages * pageBytes
	// maxBlockHeaderBytes bounds the six varints that start a block of several entries.
	maxBlockHeaderBytes = 2 + 2 + 2 + 1 + 8 + 8
)

// A block is a view of a decoded data block. Its parts lie in columns, so that a search
// reads only keys:
//
//	header | restarts | tags | keys | values
//
// Keys are prefix-compressed, as in LevelDB. A key record is three varints (bytes shared
// with the key before, bytes that follow, bytes of value) and the bytes that follow.
// Every sixteenth entry is a restart point: it shares nothing, and restarts has the
// offsets of its key and its value. A tag is an entry's Seq and kind, less baseTag, in a
// width that is fixed for the block.
type block struct {
	count    int
	tagBytes int
	baseTag  uint64
	// newerSeq is the Seq of the entry before the block, if that is a version of the
	// block's first key, and otherwise zero. It lets a cursor tell whether the first
	// entry is superseded without reading the block before.
	newerSeq uint64
	restarts []byte
	tags     []byte // extends to the end of the data, so that most tags load as a word
	keys     []byte
	values   []byte
}

// A blockHeader is the varints that start a block: the number of entries, the sizes of
// the keys and of the values, the width of a tag, the lowest Seq, and newerSeq.
type blockHeader [6]uint64

// decode sets h from the start of data, and returns the header's size, or zero if it
// is malformed. Every get decodes a header, and most of its varints have one or two
// bytes, so this is faster than six calls to a wire.Decoder.
func (h *blockHeader) decode(data []byte) (size int) {
	for i := range h {
		switch {
		case size < len(data) && data[size] < 0x80:
			h[i] = uint64(data[size])
			size++
		case size+1 < len(data) && data[size+1] < 0x80:
			h[i] = uint64(data[size]&0x7f) | uint64(data[size+1])<<7
			size += 2
		default:
			v, n := binary.Uvarint(data[size:])
			if n <= 0 {
				return 0
			}
			h[i] = v
			size += n
		}
	}
	return size
}

// parse sets b from the start of data, and returns the size of the block. The size is
// zero if the header is malformed, and exceeds len(data) if data is only the block's
// first part. In either case b is not usable.
func (b *block) parse(data []byte, seqShift uint64) int {
	var h blockHeader
	headerBytes := h.decode(data)
	count, keyBytes, valueBytes, width, minSeq, newerSeq := h[0], h[1], h[2], h[3], h[4], h[5]
	b.baseTag = (minSeq + seqShift) << kindBits
	b.newerSeq = newerSeq
	// A count or width of zero wraps round, and so fails too.
	if headerBytes == 0 || count-1 >= maxBlockEntries || width-1 >= maxTagBytes ||
		keyBytes > 2*kv.MaxKeyBytes || valueBytes > maxValueBytes {
		return 0
	}
	b.count = int(count)
	b.tagBytes = int(width)
	tags := headerBytes + (b.count-1)/restartInterval*restartBytes
	keys := tags + b.count*b.tagBytes
	values := keys + int(keyBytes)
	size := values + int(valueBytes)
	if size <= len(data) {
		b.restarts = data[headerBytes:tags]
		b.tags = data[tags:]
		b.keys = data[keys:values]
		b.values = data[values:size]
	}
	return size
}

// tag returns the sequence number and kind of entry i. It loads a whole word and masks
// it, which is faster than a loop over the tag's bytes.
func (b *block) tag(i int) (seq uint64, kind kv.Kind) {
	t := b.tags[i*b.tagBytes:]
	if len(t) < 8 {
		var padded [8]byte
		t = append(padded[:0], t...)[:8]
	}
	return splitTag(b.baseTag + binary.LittleEndian.Uint64(t)&b.tagMask())
}

// tagMask keeps the bytes of one tag, of a word that starts with it.
func (b *block) tagMask() uint64 { return ^uint64(0) >> (uint(64-8*b.tagBytes) & 63) }

func splitTag(tag uint64) (seq uint64, kind kv.Kind) {
	return tag >> kindBits, kv.Kind(tag & (1<<kindBits - 1))
}

// tagsAreEqual reports whether the entries in [from, to) have one sequence number and kind.
// They do if the tags equal themselves moved on by one.
func (b *block) tagsAreEqual(from, to int) bool {
	tags := b.tags[from*b.tagBytes : to*b.tagBytes]
	return bytes.Equal(tags[b.tagBytes:], tags[:len(tags)-b.tagBytes])
}

// keyRecord decodes the key record at offset. The bytes that the key does not share are
// keys[start:end]. An end beyond keys means that the record is malformed.
func keyRecord(keys []byte, offset int) (shared, start, end, valueBytes int) {
	// Usually each of the three varints is a single byte, or the last has two.
	if offset+3 <= len(keys) {
		h := keys[offset:]
		if h[0]|h[1]|h[2] < 0x80 {
			return int(h[0]), offset + 3, offset + 3 + int(h[1]), int(h[2])
		}
		if len(h) > 3 && h[0]|h[1]|h[3] < 0x80 {
			return int(h[0]), offset + 4, offset + 4 + int(h[1]), int(h[2]&0x7f) | int(h[3])<<7
		}
	}
	d := wire.Decoder{Rest: keys[min(offset, len(keys)):]}
	s, n, v := d.Uvarint(), d.Uvarint(), d.Uvarint()
	if d.Failed || s|n > 2*kv.MaxKeyBytes || s+n > kv.MaxKeyBytes || v > maxValueBytes {
		return 0, 0, len(keys) + 1, 0
	}
	start = len(keys) - len(d.Rest)
	return int(s), start, start + int(n), int(v)
}

// restart returns the offsets of the key record and the value of entry
// i*restartInterval. The first restart point is not stored.
func (b *block) restart(i int) (key, value int) {
	if i == 0 {
		return 0, 0
	}
	r := binary.LittleEndian.Uint32(b.restarts[(i-1)*restartBytes:])
	return int(r & 0xffff), int(r >> 16)
}

// An outcome is the result of a search for a key in a block.
type outcome int

const (
	absent outcome = iota // neither this block nor a later one has a visible version
	found
	continued // the block ends with versions of the key that are too new, so try the next
	malformed
)

// find looks for the newest version of key that is not above seq, and sets e to it.
//
// It does a binary search of the restart points, and then scans. The scan builds no
// keys. It tracks how many bytes of key the previous entry matched. An entry that shares
// more than that with the previous one differs from key at the same byte, and so is also
// smaller.
func (b *block) find(key []byte, seq uint64, e *kv.Entry) outcome {
	low, high := 0, len(b.restarts)/restartBytes
	for low < high {
		mid := (low + high + 1) / 2
		offset, _ := b.restart(mid)
		_, start, end, _ := keyRecord(b.keys, offset)
		if end > len(b.keys) {
			return malformed
		}
		if bytes.Compare(b.keys[start:end], key) < 0 {
			low = mid
		} else {
			high = mid - 1
		}
	}
	offset, valueEnd := b.restart(low)
	matched, result := 0, absent
	for i := low * restartInterval; i < b.count; i++ {
		shared, start, end, valueBytes := keyRecord(b.keys, offset)
		offset = end
		valueEnd += valueBytes
		if end > len(b.keys) || valueEnd > len(b.values) {
			return malformed
		}
		if shared > matched {
			continue
		}
		suffix, rest := b.keys[start:end], key[shared:]
		n := sharedPrefix(suffix, rest)
		matched = shared + n
		switch {
		case n < len(suffix) && (n == len(rest) || suffix[n] > rest[n]):
			// This entry is above key, and so are all that follow.
			return absent
		case n == len(rest):
			e.Seq, e.Kind = b.tag(i)
			if e.Seq <= seq {
				e.Key, e.Value = key, b.values[valueEnd-valueBytes:valueEnd:valueEnd]
				return found
			}
			result = continued
		}
	}
	return result
}
