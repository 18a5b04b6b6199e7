package keysort

import (
	"encoding/binary"
	"math/bits"
)

// Abbreviate returns the eight bytes of key that follow the first skip, padded with
// zeros, as a number. If two keys have their first skip bytes in common and their
// numbers differ, the keys are in the order of the numbers. Equal numbers decide
// nothing. The key must have at least skip bytes.
func Abbreviate(key []byte, skip int) uint64 {
	if len(key) < 8 {
		var padded [8]byte
		copy(padded[:], key[skip:])
		return binary.BigEndian.Uint64(padded[:])
	}
	// If fewer than eight bytes follow, load the last eight and shift the surplus out.
	from := min(skip, len(key)-8)
	return binary.BigEndian.Uint64(key[from:]) << (8 * uint(skip-from))
}

// SharedPrefix returns how many leading bytes a and b have in common.
func SharedPrefix(a, b []byte) int {
	n, i := min(len(a), len(b)), 0
	for ; i+8 <= n; i += 8 {
		if x := binary.LittleEndian.Uint64(a[i:]) ^ binary.LittleEndian.Uint64(b[i:]); x != 0 {
			return i + bits.TrailingZeros64(x)/8
		}
	}
	for i < n && a[i] == b[i] {
		i++
	}
	return i
}
