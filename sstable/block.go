package sstable

import (
	"bytes"
	"encoding/binary"

	"github.com/varve/varve/internal/format/wire"
	"github.com/varve/varve/kv"
)

const (
	restartInterval     = 16
	restartBytes        = 4
	kindBits            = 4
	maxBlockHeaderBytes = 2 + 2 + 2 + 1 + 8 + 8 // of a block with several entries
)

// A block is a view of a data block. Its parts lie in columns, so that a search
// reads only keys:
//
//	header | restarts | tags | keys | values
//
// A key record is three varints (bytes shared with the key before, bytes that
// follow, bytes of value) and the bytes that follow. Every sixteenth shares
// nothing, and a restart gives the offsets of its key and its value.
type block struct {
	count    int
	tagBytes int
	baseTag  uint64
	// newerSeq is the Seq of the entry before the block, if that is a version
	// of the block's first key. With it a block alone shows what a reader sees.
	newerSeq uint64
	restarts []byte
	tags     []byte // runs on to the end, so that most tags load as a word
	keys     []byte
	values   []byte
}

// parse sets b from the start of data, and returns the size of the block. That
// may exceed len(data), and is zero for nonsense; b is then not usable.
func (b *block) parse(data []byte, seqShift uint64) int {
	d := wire.Decoder{Rest: data}
	count, keyBytes, valueBytes, width := d.Uvarint(), d.Uvarint(), d.Uvarint(), d.Uvarint()
	b.baseTag, b.newerSeq = (d.Uvarint()+seqShift)<<kindBits, d.Uvarint()
	if d.Failed || count-1 >= maxBlockPages*pageBytes || width-1 >= 8 ||
		keyBytes > 2*kv.MaxKeyBytes || valueBytes > maxValueBytes {
		return 0
	}
	b.count, b.tagBytes = int(count), int(width)
	restarts := len(data) - len(d.Rest)
	tags := restarts + (b.count-1)/restartInterval*restartBytes
	keys := tags + b.count*b.tagBytes
	values := keys + int(keyBytes)
	size := values + int(valueBytes)
	if size <= len(data) {
		b.restarts, b.tags, b.keys, b.values = data[restarts:tags], data[tags:], data[keys:values], data[values:size]
	}
	return size
}

func (b *block) tag(i int) (seq uint64, kind kv.Kind) {
	t := b.tags[i*b.tagBytes:]
	if len(t) < 8 {
		var padded [8]byte
		t = append(padded[:0], t...)[:8]
	}
	tag := b.baseTag + binary.LittleEndian.Uint64(t)&(^uint64(0)>>(uint(64-8*b.tagBytes)&63))
	return tag >> kindBits, kv.Kind(tag & (1<<kindBits - 1))
}

// record decodes the key record at offset: its suffix is keys[start:end]. An
// end beyond keys means that the record is malformed.
func record(keys []byte, offset int) (shared, start, end, valueBytes int) {
	if offset+3 <= len(keys) {
		if h := keys[offset : offset+3]; h[0]|h[1]|h[2] < 0x80 {
			return int(h[0]), offset + 3, offset + 3 + int(h[1]), int(h[2])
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

// restart returns the offsets of entry i*restartInterval.
func (b *block) restart(i int) (key, value int) {
	if i == 0 {
		return 0, 0
	}
	r := binary.LittleEndian.Uint32(b.restarts[(i-1)*restartBytes:])
	return int(r & 0xffff), int(r >> 16)
}

type outcome int

const (
	absent outcome = iota
	found
	continued // the block ends with versions of the key that are too new
	malformed
)

// find looks for the newest version of key that is not above seq. It builds no
// keys: it tracks how much of key the previous entry matched, and an entry that
// shares more than that with it is smaller too.
func (b *block) find(key []byte, seq uint64, e *kv.Entry) outcome {
	low, high := 0, len(b.restarts)/restartBytes
	for low < high {
		mid := (low + high + 1) / 2
		offset, _ := b.restart(mid)
		_, start, end, _ := record(b.keys, offset)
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
		shared, start, end, valueBytes := record(b.keys, offset)
		if offset, valueEnd = end, valueEnd+valueBytes; end > len(b.keys) || valueEnd > len(b.values) {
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
			return absent
		case n == len(rest):
			if e.Seq, e.Kind = b.tag(i); e.Seq <= seq {
				e.Key, e.Value = key, b.values[valueEnd-valueBytes:valueEnd:valueEnd]
				return found
			}
			result = continued
		}
	}
	return result
}
