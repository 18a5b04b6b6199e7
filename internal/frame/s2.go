package frame

import (
	"slices"

	"github.com/klauspost/compress/s2"
)

// An S2 block is its decoded length and then a series of elements. Each starts with a tag
// byte, whose low two bits give one of these kinds. A literal holds its bytes. A copy takes
// them from earlier in the output, by an offset of 1, 2 or 4 bytes.
const (
	s2Literal = iota
	s2Copy1
	s2Copy2
	s2Copy4
)

// decodeS2 fills dst from an S2 block, in which the decoded length takes lengthBytes. It
// reports whether the block was well formed. It may overwrite the capacity of dst.
//
// The library's decoder branches on the kind and on the length of each element, and copies
// eight bytes at a time. This one is up to three times as fast.
func decodeS2(dst, block []byte, lengthBytes int) bool {
	if !hasFastS2 {
		_, err := s2.Decode(dst, block)
		return err == nil
	}
	d := s2Decoder{dst: dst[:cap(dst)], src: block, read: lengthBytes}
	return d.decodeRest() && d.written == len(dst)
}

// An s2Decoder is a position in a block, which may come in parts. The assembly decodes nearly
// all elements, and leaves the rare and the malformed to decodeElement. It also leaves the
// last few, unless both slices have SpareBytes of capacity to spare.
type s2Decoder struct {
	dst, src      []byte
	written, read int
	offset        int // of the last copy, or zero; at most written
	pending       int // bytes of a literal that the last part did not have
}

// decodePart decodes d.src, which is not the last part of its block. It leaves up to
// SpareBytes unread, with which the next part must start.
func (d *s2Decoder) decodePart() bool {
	// Without spare capacity, the assembly starts no element that may be incomplete.
	d.src = slices.Clip(d.src)
	return d.decodeUpTo(len(d.src) - SpareBytes)
}

// decodeRest decodes d.src, which is the last part of its block.
func (d *s2Decoder) decodeRest() bool {
	return d.decodeUpTo(len(d.src)) && d.read == len(d.src) && d.pending == 0
}

// decodeUpTo decodes the elements that start before stop, and reports whether they were
// well formed.
func (d *s2Decoder) decodeUpTo(stop int) bool {
	if d.pending > 0 {
		d.continueLiteral()
	}
	for {
		decodeUsualTags(d)
		if d.read >= stop {
			return true
		}
		if !d.decodeElement() {
			return false
		}
	}
}

// decodeElement decodes any one element, and reports whether it was well formed.
func (d *s2Decoder) decodeElement() bool {
	tag := uint64(d.src[d.read])
	d.read++
	code := tag >> 2
	switch tag & 3 {
	case s2Literal:
		if code >= 60 {
			code = d.number(int(code) - 59)
		}
		return d.literal(code + 1)
	case s2Copy1:
		offset := code>>3<<8 | d.number(1)
		if offset == 0 {
			return d.copy(uint64(d.offset), d.repeatLength(code))
		}
		return d.copy(offset, code&7+4)
	case s2Copy2:
		return d.copy(d.number(2), code+1)
	default:
		return d.copy(d.number(4), code+1)
	}
}

// repeatLength takes the length of a repeat, which is a copy with the offset of the last one.
func (d *s2Decoder) repeatLength(code uint64) uint64 {
	switch code {
	case 5:
		return d.number(1) + 8
	case 6:
		return d.number(2) + 1<<8 + 4
	case 7:
		return d.number(3) + 1<<16 + 4
	default:
		return code + 4
	}
}

// number takes a little-endian number of the given size. If the block ends first, it leaves
// d.read beyond the end, which makes the block malformed.
func (d *s2Decoder) number(size int) (n uint64) {
	for i := range min(size, len(d.src)-d.read) {
		n |= uint64(d.src[d.read+i]) << (8 * i)
	}
	d.read += size
	return n
}

func (d *s2Decoder) literal(length uint64) bool {
	if length > uint64(len(d.dst)-d.written) || d.read > len(d.src) {
		return false
	}
	d.pending = int(length)
	d.continueLiteral()
	return true
}

// continueLiteral copies as much of the pending literal as d.src has.
func (d *s2Decoder) continueLiteral() {
	n := copy(d.dst[d.written:][:d.pending], d.src[d.read:])
	d.read += n
	d.written += n
	d.pending -= n
}

func (d *s2Decoder) copy(offset, length uint64) bool {
	if offset == 0 || offset > uint64(d.written) || length > uint64(len(d.dst)-d.written) {
		return false
	}
	d.offset = int(offset)
	// A copy that is longer than its offset repeats a pattern, which doubles at each turn.
	from, end := d.written-d.offset, d.written+int(length)
	for d.written < end {
		d.written += copy(d.dst[d.written:end], d.dst[from:d.written])
	}
	return true
}
