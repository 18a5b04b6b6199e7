package batch

import (
	"bytes"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/klauspost/compress/s2"
	"github.com/stretchr/testify/require"

	"github.com/varve/varve/internal/wire"
	"github.com/varve/varve/kv"
)

// putWithNoise returns a put of 4 KiB, of which so many bytes are random.
func putWithNoise(noiseBytes int) *Batch {
	value := make([]byte, 4<<10)
	_, _ = rand.NewChaCha8([32]byte{}).Read(value[:noiseBytes])
	b := new(Batch)
	b.Add(kv.Put, []byte("key"), value)
	return b
}

func partOf(data []byte) []byte {
	return wire.AppendBytes([]byte{compressedPart}, s2.Encode(nil, data))
}

func TestCompressedAndPlainBatchesThatAreJoinedExpandToThePlainOnes(t *testing.T) {
	large, small := putWithNoise(2<<10), sample().Data
	part := new(Compressor).Compress(large)
	require.Equal(t, partOf(large.Data), part)
	require.Less(t, len(part), len(large.Data)*6/10)

	var x Expander
	for _, c := range []struct{ logged, plain []byte }{
		{part, large.Data},
		{small, small},
		{slices.Concat(small, part, part, small), slices.Concat(small, large.Data, large.Data, small)},
	} {
		want, err := Parse(c.plain)
		require.NoError(t, err)
		got, err := x.Parse(c.logged)
		require.NoError(t, err)
		require.Equal(t, want, got)
	}
}

func TestACompressorSeldomTriesDataThatDoesNotCompressAndRecoversSoon(t *testing.T) {
	var c Compressor
	noise, text := putWithNoise(4<<10), putWithNoise(0)
	attempts := 0
	for range 1000 {
		if c.skipsLeft == 0 {
			attempts++
		}
		require.Equal(t, noise.Data, c.Compress(noise))
	}
	require.Less(t, attempts, 25)
	for range maxSkips {
		c.Compress(text)
	}
	require.Less(t, len(c.Compress(text)), 100)
}

func TestOnlyBatchesOfLargeOperationsAreWorthCompressing(t *testing.T) {
	worth := func(puts, valueBytes int) bool {
		var b Batch
		for range puts {
			b.Add(kv.Put, nil, make([]byte, valueBytes))
		}
		return b.WorthCompressing()
	}
	require.True(t, worth(1, minMeanBytes))
	require.True(t, worth(100, minMeanBytes))
	require.False(t, worth(1000, 100))
	require.False(t, worth(1, maxCompressibleBytes))
}

func TestACompressedPartThatNoCommitHasIsRefused(t *testing.T) {
	plain := sample().Data
	part := partOf(plain)
	var huge Batch
	huge.Add(kv.Put, nil, make([]byte, maxExpandedBytes/2))
	for name, logged := range map[string][]byte{
		"cut short":           part[:len(part)-1],
		"no block":            {compressedPart},
		"not S2":              wire.AppendBytes([]byte{compressedPart}, []byte("\x09\xff\xff")),
		"empty":               partOf(nil),
		"half an operation":   slices.Concat(partOf(plain[:3]), partOf(plain[3:])),
		"too large in all":    bytes.Repeat(partOf(huge.Data), 2),
		"a cut operation too": slices.Concat(part, plain[:3]),
	} {
		_, err := new(Expander).Parse(logged)
		require.ErrorIs(t, err, ErrMalformed, name)
	}
	for name, logged := range map[string][]byte{
		"nested":               partOf(part),
		"unknown kind inside":  partOf([]byte{6}),
		"unknown kind follows": slices.Concat(part, []byte{6}),
	} {
		_, err := new(Expander).Parse(logged)
		require.ErrorIs(t, err, kv.ErrNewerFormat, name)
	}
}

// FuzzExpand checks that whatever expands is a plain batch of a bounded size, which comes
// back the same from being compressed.
func FuzzExpand(f *testing.F) {
	f.Add(sample().Data)
	f.Add(slices.Concat(sample().Data, partOf(putWithNoise(10).Data), partOf(newerKinds().Data)))
	f.Fuzz(func(t *testing.T, logged []byte) {
		b, err := new(Expander).Parse(logged)
		if err != nil {
			require.Contains(t, []error{ErrMalformed, kv.ErrNewerFormat}, err)
			return
		}
		require.LessOrEqual(t, len(b.Data), len(logged)+maxExpandedBytes)
		if len(b.Data) <= maxCompressibleBytes {
			again, err := new(Expander).Parse(new(Compressor).Compress(&b))
			require.NoError(t, err)
			require.Equal(t, b, again)
		}
	})
}
