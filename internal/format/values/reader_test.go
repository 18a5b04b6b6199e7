package values

import (
	"bytes"
	"io"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/varve/varve/internal/frame"
	"github.com/varve/varve/kv"
)

// halfNoise returns a value that compresses by about half.
func halfNoise(rng *rand.Rand, size int) (value []byte) {
	for len(value) < size {
		value = append(value, repeating(rng, 100, 50)...)
	}
	return value[:size]
}

// A countedSource counts the reads of a file, and their bytes.
type countedSource struct {
	io.ReaderAt
	reads, bytes int64
}

func (c *countedSource) ReadAt(p []byte, offset int64) (int, error) {
	c.reads++
	c.bytes += int64(len(p))
	return c.ReaderAt.ReadAt(p, offset)
}

// countReads counts the reads of f's values from now on.
func countReads(t *testing.T, f *File) *countedSource {
	require.NoError(t, f.checkFormat())
	c := &countedSource{ReaderAt: f.Source.File}
	f.Source.File = c
	return c
}

func TestAValueCostsItsOwnBytesInAtMostOneReadForEachFrame(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 1))
	for _, codec := range codecs {
		for _, size := range []int{MinBytes, 2 * keptBytes, chunkBytes, 5*chunkBytes + 1} {
			data, pointers := write(t, codec, halfNoise(rng, size), []byte("next"))
			f := open(data)
			source := countReads(t, f)
			_, err := new(Reader).Append(nil, f, pointers[0])
			require.NoError(t, err)
			require.Equal(t, pointers[0].Stored, source.bytes)
			require.LessOrEqual(t, source.reads, int64((size-1)/chunkBytes+1))
		}
	}
}

func TestAMappedValueIsReadOnceWithEachPiecePrefetched(t *testing.T) {
	data, pointers := write(t, frame.None, make([]byte, 3*chunkBytes))
	plain := open(data)
	source := countReads(t, plain)
	f := mapped(plain)
	f.checked.Store(true)
	_, err := new(Reader).Append(nil, f, pointers[0])
	require.NoError(t, err)
	require.Equal(t, pointers[0].Stored, source.bytes)
	require.GreaterOrEqual(t, f.Source.File.(*inMemory).prefetches, 3*chunkBytes/frame.PieceBytes)
}

func TestDamageInALargeValueIsTheSameErrorWhetherItIsMappedOrNot(t *testing.T) {
	rng := rand.New(rand.NewPCG(2, 2))
	for _, codec := range codecs {
		good, pointers := write(t, codec, halfNoise(rng, 2*chunkBytes+5000))
		p := pointers[0]
		for range 20 {
			offset := p.Offset + rng.Int64N(p.Stored)
			flipped := open(slices.Concat(good[:offset], []byte{^good[offset]}, good[offset+1:]))
			cut := open(good[:offset])
			cut.Size = int64(len(good))
			for _, f := range []*File{flipped, cut} {
				_, errs := readEveryWay(t, f, p)
				require.ErrorIs(t, errs[0], kv.ErrCorrupt)
			}
		}
		for _, by := range []Pointer{{Size: 1}, {Size: -1}, {Stored: 1}, {Stored: -1}} {
			_, errs := readEveryWay(t, open(good), Pointer{Offset: p.Offset, Stored: p.Stored + by.Stored, Size: p.Size + by.Size})
			require.ErrorIs(t, errs[0], kv.ErrCorrupt, "%+v", by)
		}
	}
}

func TestAppendLeavesAloneTheCapacityBeyondTheValue(t *testing.T) {
	rng := rand.New(rand.NewPCG(3, 3))
	for _, codec := range codecs {
		for _, size := range []int{MinBytes, chunkBytes + MinBytes} {
			value := halfNoise(rng, size)
			data, pointers := write(t, codec, value)
			for _, f := range []*File{open(data), mapped(open(data))} {
				buf := make([]byte, size+200)
				_, err := new(Reader).Append(buf[:0], f, pointers[0])
				require.NoError(t, err)
				require.True(t, bytes.Equal(slices.Concat(value, make([]byte, 200)), buf))
			}
		}
	}
}
