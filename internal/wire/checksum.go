// Package wire holds the encodings that all of the file formats share: the header and
// footer of a file, checksums that depend on position, varints and tagged fields.
// docs/formats.md specifies the bytes.
package wire

import (
	"hash/crc32"
	"math/rand/v2"
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// NewID returns a random, non-zero id for a file.
func NewID() uint64 { return max(rand.Uint64(), 1) }

// Place hashes an offset in the file with the given id. The result seeds the checksum of
// whatever lies there, so the function is part of every format and must not change.
func Place(id uint64, offset int64) uint64 {
	x := id + uint64(offset)*0x9e3779b97f4a7c15
	x = (x ^ x>>32) * 0xd6e8feb86659fd93
	return x ^ x>>32
}

// Checksum is the CRC-32C of data, seeded with its Place, so that intact bytes in the
// wrong file or at the wrong offset do not pass. To continue a checksum over more data,
// pass it as the place.
func Checksum(place uint64, data []byte) uint32 {
	if canFold {
		return ^fold(^uint32(place), data)
	}
	return crc32.Update(uint32(place), castagnoli, data)
}
