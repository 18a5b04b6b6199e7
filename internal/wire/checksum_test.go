package wire

import (
	"fmt"
	"hash/crc32"
	"math/rand/v2"
	"testing"

	"github.com/stretchr/testify/require"
)

func TestChecksumIsThatOfTheStandardLibraryAtEveryLengthAndAlignment(t *testing.T) {
	random := rand.NewChaCha8([32]byte{1})
	rng := rand.New(random)
	noise := make([]byte, 1<<20)
	_, _ = random.Read(noise)
	check := func(length int) {
		start, seed := rng.IntN(64), rng.Uint32()
		data := noise[start:][:length]
		require.Equal(t, crc32.Update(seed, castagnoli, data), Checksum(uint64(seed), data), "%d bytes from %d", length, start)
	}
	for length := range 2100 {
		check(length)
	}
	for range 50 {
		check(rng.IntN(len(noise) - 64))
	}
	require.Equal(t, uint32(7), Checksum(7, nil))
	require.Equal(t, uint32(0xe3069283), Checksum(0, []byte("123456789")), "the published check value")
}

func BenchmarkChecksum(b *testing.B) {
	for _, size := range []int{130, 550, 1200, 32 << 10} {
		data := make([]byte, size)
		b.Run(fmt.Sprint(size), func(b *testing.B) {
			for b.Loop() {
				Checksum(0, data)
			}
		})
		b.Run(fmt.Sprint(size, "/standard"), func(b *testing.B) {
			for b.Loop() {
				crc32.Update(0, castagnoli, data)
			}
		})
	}
}
