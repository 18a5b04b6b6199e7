//go:build !purego

package wire

import (
	"hash/crc32"

	"golang.org/x/sys/cpu"
)

// canFold reports whether the processor has carry-less multiplication of 64-byte vectors.
// hash/crc32 uses that only for the IEEE polynomial, and takes twice as long over a block.
var canFold = cpu.X86.HasAVX512F && cpu.X86.HasAVX512VL && cpu.X86.HasAVX512VPCLMULQDQ && cpu.X86.HasSSE42

// fold returns the state of the CRC after data. The state is the checksum, inverted.
//
// A CRC is the remainder of a polynomial, so 16 bytes of a message may be replaced by zeros
// if their product with a suitable power of x is added to 16 later bytes. That is called
// folding. The message is folded, 256 bytes at a step, until under 80 bytes remain, and the
// processor's CRC32 instruction does the rest.
func fold(state uint32, data []byte) uint32 { return foldWith(state, data, &castagnoliMultipliers) }

//go:noescape
func foldWith(state uint32, data []byte, m *multipliers) uint32

// A multiplier moves 16 bytes forward in a message. It has a factor for each half of them.
type multiplier [2]uint64

// multipliers has a multiplier for each distance that the assembly folds by.
type multipliers struct{ by256Bytes, by128Bytes, by64Bytes, by32Bytes, by16Bytes multiplier }

var castagnoliMultipliers = multipliers{
	by256Bytes: multiplierFor(256),
	by128Bytes: multiplierFor(128),
	by64Bytes:  multiplierFor(64),
	by32Bytes:  multiplierFor(32),
	by16Bytes:  multiplierFor(16),
}

// multiplierFor returns the multiplier for a distance in bytes.
func multiplierFor(distance int) multiplier {
	// Bits are in reverse order, which makes the product of 8 bytes and a factor of 4 bytes
	// come out 33 powers too high.
	const excess = 33
	bits := 8*distance - excess
	return multiplier{powerOfX(bits + 64), powerOfX(bits)}
}

// powerOfX returns x to the power of n modulo the polynomial, with its bits in reverse order.
func powerOfX(n int) uint64 {
	power := uint64(1) << 31
	for range n {
		power = power>>1 ^ power&1*crc32.Castagnoli
	}
	return power
}
