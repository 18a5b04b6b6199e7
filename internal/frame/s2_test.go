package frame

import (
	"bytes"
	"encoding/binary"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/klauspost/compress/s2"
	"github.com/stretchr/testify/require"
)

// requireDecodesLikeTheLibrary also requires that the bytes around the output stay as they
// were. Both slices are given spare capacity, which must make no difference.
func requireDecodesLikeTheLibrary(t *testing.T, block, spare []byte) (wellFormed bool) {
	size, lengthBytes := binary.Uvarint(block)
	if lengthBytes <= 0 || lengthBytes > binary.MaxVarintLen32 || size > MaxDataBytes {
		return false
	}
	const marginBytes = 128
	margin := bytes.Repeat([]byte{0xa5}, marginBytes)
	padded := slices.Concat(margin, make([]byte, int(size)+len(spare)/2), margin)
	got := slices.Clip(padded[marginBytes : len(padded)-marginBytes])[:size]
	want, err := s2.Decode(nil, block)

	wellFormed = decodeS2(got, slices.Clip(slices.Concat(block, spare))[:len(block)], lengthBytes)
	require.Equal(t, err == nil, wellFormed, "block %x", block)
	require.True(t, !wellFormed || bytes.Equal(want, got), "block %x", block)
	require.True(t, bytes.HasPrefix(padded, margin) && bytes.HasSuffix(padded, margin), "block %x", block)
	return wellFormed
}

// randomS2Block returns a well-formed block with elements of every form, including those
// that the encoder never writes.
func randomS2Block(rng *rand.Rand, maxElements int) []byte {
	var elements []byte
	size, copied := 0, false
	add := func(kind, code, number, numberBytes int) {
		elements = append(elements, byte(code<<2|kind))
		elements = append(elements, binary.LittleEndian.AppendUint32(nil, uint32(number))[:numberBytes]...)
	}
	upTo := func(limit int) int { return rng.IntN(min(limit, 2<<rng.IntN(12))) }
	for range upTo(maxElements) {
		if size > MaxDataBytes/2 {
			break
		}
		form, length := rng.IntN(7), 0
		switch {
		case size == 0 || form <= 1:
			if lengthBytes := rng.IntN(5) * form % 5; lengthBytes == 0 {
				length = 1 + rng.IntN(60)
				add(s2Literal, length-1, 0, 0)
			} else {
				length = 1 + upTo(256*lengthBytes)
				add(s2Literal, 59+lengthBytes, length-1, lengthBytes)
			}
			for range length {
				elements = append(elements, byte(rng.Uint32()))
			}
			size += length
			continue
		case form == 2:
			offset := 1 + upTo(min(size, 2047))
			length = 4 + rng.IntN(8)
			add(s2Copy1, offset>>8<<3|(length-4), offset, 1)
		case form == 3:
			length = 1 + rng.IntN(64)
			add(s2Copy4, length-1, 1+rng.IntN(size), 4)
		case form == 4 || !copied:
			length = 1 + rng.IntN(64)
			add(s2Copy2, length-1, 1+upTo(size), 2)
		default:
			code := rng.IntN(7)
			if rng.IntN(100) == 0 {
				code = 7
			}
			lengthBytes := max(code-4, 0)
			extra := upTo(1 << (8 * lengthBytes))
			length = []int{4, 5, 6, 7, 8, 8, 260, 65540}[code] + extra
			add(s2Copy1, code, extra<<8, 1+lengthBytes)
		}
		size += length
		copied = true
	}
	return append(binary.AppendUvarint(nil, uint64(size)), elements...)
}

func TestS2DecoderAgreesWithTheLibraryOnEveryFormOfElementAndOnDamage(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 1))
	junk := noise(1000)
	for range 3000 {
		block := randomS2Block(rng, 100)
		spare := junk[rng.IntN(800):][:rng.IntN(200)]
		require.True(t, requireDecodesLikeTheLibrary(t, block, spare))

		cut := rng.IntN(len(block))
		requireDecodesLikeTheLibrary(t, block[:cut], block[cut:])
		for range 3 {
			block[rng.IntN(len(block))] = byte(rng.Uint32() >> rng.IntN(40))
			requireDecodesLikeTheLibrary(t, block, spare)
		}
	}
}

func FuzzS2(f *testing.F) {
	rng := rand.New(rand.NewPCG(2, 2))
	for range 10 {
		f.Add(randomS2Block(rng, 100), noise(70))
	}
	f.Add(s2.Encode(nil, prose(1000)), []byte{})
	f.Fuzz(func(t *testing.T, block, spare []byte) { requireDecodesLikeTheLibrary(t, block, spare) })
}
