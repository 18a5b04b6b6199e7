// Package bloom builds and probes the filters that let a read skip a table.
//
// A filter is a row of 64-byte lines, each a small Bloom filter of its own. A
// key's hash picks one line and six bits in it, so a probe costs one cache miss
// and one hash serves every table. About 1% of absent keys pass.
package bloom

import (
	"encoding/binary"
	"slices"

	"github.com/bits-and-blooms/bloom/v3"
	"github.com/zeebo/xxh3"
)

// LineBytes is the size of a line. A filter may be stored and loaded in any
// pieces that keep lines whole.
const LineBytes = 64

const (
	lineBits   = 8 * LineBytes
	bitsPerKey = 10
	probes     = 6
)

// A Hash stands for a key.
type Hash uint64

// Sum hashes a key.
func Sum(key []byte) Hash { return Hash(xxh3.Hash(key)) }

// Line returns which of a filter's lines holds the key.
func (h Hash) Line(lines int) int { return int(uint64(h) >> 32 * uint64(lines) >> 32) }

// bits has the key's places within its line, nine bits each from the top. The
// multiplication keeps them apart from the high bits that chose the line.
func (h Hash) bits() uint64 { return uint64(h) * 0x9e3779b97f4a7c15 }

func (h Hash) locations() (bits [probes]uint64) {
	x := h.bits()
	for i := range bits {
		bits[i] = x >> (64 - 9)
		x <<= 9
	}
	return bits
}

// MayBeIn reports whether the key may have been added, given the filter's
// bytes from the start of its Line. False is certain.
func (h Hash) MayBeIn(line []byte) bool {
	var words [LineBytes / 8]uint64
	line = line[:LineBytes]
	for i := range words {
		words[i] = binary.LittleEndian.Uint64(line[8*i:])
	}
	bits := h.locations()
	return bloom.FromWithM(words[:], lineBits, probes).TestLocations(bits[:])
}

// Append appends to dst the filter of the keys, which has at least one line.
func Append(dst []byte, keys []Hash) []byte {
	lines := len(keys)*bitsPerKey/lineBits + 1
	words := bloom.New(uint(lines)*lineBits, probes).BitSet().Words()
	for _, h := range keys {
		line := (*[LineBytes / 8]uint64)(words[h.Line(lines)*LineBytes/8:])
		for x, i := h.bits(), 0; i < probes; x, i = x<<9, i+1 {
			line[x>>61] |= 1 << (x >> 55 & 63)
		}
	}
	dst = slices.Grow(dst, lines*LineBytes)
	for _, word := range words {
		dst = binary.LittleEndian.AppendUint64(dst, word)
	}
	return dst
}
