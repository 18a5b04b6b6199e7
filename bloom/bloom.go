// Package bloom builds and probes the filters that let a read skip a table.
//
// A filter is a blocked Bloom filter: a row of 64-byte lines, each a small filter of
// its own. A key's hash picks one line and six bits in it, so a probe costs one cache
// miss, and one hash serves every table. About 1% of absent keys pass.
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
	probeBits  = 9 // enough to pick one of lineBits
)

// A Hash stands for a key. Filters on disk depend on how it is computed and used.
type Hash uint64

// Sum hashes a key.
func Sum(key []byte) Hash { return Hash(xxh3.Hash(key)) }

// Line returns which of a filter's lines holds the key.
func (h Hash) Line(lines int) int { return int(uint64(h) >> 32 * uint64(lines) >> 32) }

// bits returns the key's places within its line, probeBits each, from the top down. The
// multiplication makes them independent of the high bits that chose the line.
func (h Hash) bits() uint64 { return uint64(h) * 0x9e3779b97f4a7c15 }

// locations splits bits into the places to probe.
func (h Hash) locations() (bits [probes]uint64) {
	x := h.bits()
	for i := range bits {
		bits[i] = x >> (64 - probeBits)
		x <<= probeBits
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
		// These are the places of locations. Of each, the top three bits pick a word of the
		// line, and the other six a bit of that word.
		x := h.bits()
		for range probes {
			line[x>>61] |= 1 << (x >> (64 - probeBits) & 63)
			x <<= probeBits
		}
	}
	dst = slices.Grow(dst, lines*LineBytes)
	for _, word := range words {
		dst = binary.LittleEndian.AppendUint64(dst, word)
	}
	return dst
}
