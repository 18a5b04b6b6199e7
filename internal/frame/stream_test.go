package frame

import (
	"bytes"
	"io"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"
)

type noPrefetch struct{}

func (noPrefetch) Prefetch(int64, int64) {}

// stream decodes the frame that starts at testOffset, into a buffer of the given size.
func stream(f *File, room int) (payload []byte, ok bool) {
	dst := make([]byte, room)
	frameBytes, n, ok := new(Streamer).Decode(dst, f, noPrefetch{}, Extent{Start: testOffset, End: f.Size})
	if !ok || frameBytes != f.Size-testOffset {
		return nil, false
	}
	return dst[:n], true
}

func TestStreamerAgreesWithUnframeWhereverThePiecesAreCut(t *testing.T) {
	if !hasFastS2 {
		t.Skip("on this processor a Streamer leaves S2 to Unframe")
	}
	rng := rand.New(rand.NewPCG(3, 3))
	for range 1500 {
		block := randomS2Block(rng, 600)
		if rng.IntN(3) == 0 {
			block[rng.IntN(len(block))] = byte(rng.Uint32())
		}
		if rng.IntN(10) == 0 {
			block = block[:rng.IntN(len(block))]
		}
		stored := forge(Data, S2, block)
		want, err := decode(stored, Data)
		room := len(want) + rng.IntN(2)*rng.IntN(100)
		if err != nil {
			room = MaxDataBytes
		}
		got, ok := stream(fileWith(testID, testOffset, stored), room)
		require.Equal(t, err == nil, ok, "block %x", block)
		require.True(t, bytes.Equal(want, got), "block %x", block)
	}
}

func TestStreamerDeclinesWhatItCannotVouchFor(t *testing.T) {
	payload := prose(5 * PieceBytes)
	declines := func(why string, f *File, room int) {
		_, ok := stream(f, room)
		require.False(t, ok, why)
	}
	for _, c := range codecs {
		good := encode(Data, c, payload)
		got, ok := stream(fileWith(testID, testOffset, good), len(payload))
		require.Equal(t, c == None || c == S2 && hasFastS2, ok, "codec %d", c)
		require.True(t, !ok || bytes.Equal(payload, got), "codec %d", c)

		declines("too little room", fileWith(testID, testOffset, good), len(payload)-1)
		declines("another file", fileWith(testID+1, testOffset, good), len(payload))
		declines("another role", fileWith(testID, testOffset, encode(Index, c, payload)), len(payload))
		for i := 0; i < len(good); i += 1 + i/20 {
			bad := bytes.Clone(good)
			bad[i] ^= 1 << (i % 8)
			declines("a flipped bit", fileWith(testID, testOffset, bad), len(payload))

			cut := fileWith(testID, testOffset, good[:i])
			declines("a short extent", cut, len(payload))
			cut.Size = int64(testOffset + len(good))
			declines("a short file", cut, len(payload))
		}
	}
}

// A fadingFile loses each byte once it has been read.
type fadingFile []byte

func (f fadingFile) ReadAt(p []byte, offset int64) (int, error) {
	n := copy(p, f[offset:])
	clear(f[offset:][:n])
	if n < len(p) {
		return n, io.EOF
	}
	return n, nil
}

func TestStreamerReadsEachByteOnceSoThatItDecodesWhatItHasSummed(t *testing.T) {
	payload := prose(5 * PieceBytes)
	for _, c := range []Codec{S2, None} {
		if c == S2 && !hasFastS2 {
			continue
		}
		stored := encode(Data, c, payload)
		f := fileWith(testID, testOffset, stored)
		f.File = fadingFile(slices.Concat(make([]byte, testOffset), stored))
		got, ok := stream(f, len(payload))
		require.True(t, ok && bytes.Equal(payload, got), "codec %d", c)
	}
}
