package frame

import (
	"encoding/binary"
	"math/rand/v2"
	"os"
	"testing"

	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"
)

// fenced returns memory that lies between two pages which fault when they are touched.
func fenced(t *testing.T, size int) []byte {
	page := os.Getpagesize()
	all, err := unix.Mmap(-1, 0, size+2*page, unix.PROT_NONE, unix.MAP_PRIVATE|unix.MAP_ANON)
	require.NoError(t, err)
	t.Cleanup(func() { require.NoError(t, unix.Munmap(all)) })
	inner := all[page : page+size : page+size]
	require.NoError(t, unix.Mprotect(inner, unix.PROT_READ|unix.PROT_WRITE))
	return inner
}

func TestS2DecoderTouchesNothingOutsideItsSlices(t *testing.T) {
	input, output := fenced(t, 2*MaxDataBytes), fenced(t, MaxDataBytes)
	rng := rand.New(rand.NewPCG(4, 4))
	for range 10000 {
		block := randomS2Block(rng, 30)
		size, lengthBytes := binary.Uvarint(block)
		if elements := block[lengthBytes:]; len(elements) > 0 && rng.IntN(2) == 0 {
			elements[rng.IntN(len(elements))] = byte(rng.Uint32())
			block = block[:lengthBytes+1+rng.IntN(len(elements))]
		}
		spare := rng.IntN(2) * rng.IntN(100)
		src := input[len(input)-len(block)-spare:][:len(block)]
		copy(src, block)
		decodeS2(output[len(output)-int(size):], src, lengthBytes)
		decodeS2(output[:size:size], src, lengthBytes)
	}
}
