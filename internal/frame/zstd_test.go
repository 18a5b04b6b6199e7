package frame

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"runtime"
	"sync"
	"testing"
	"testing/synctest"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func prose(n int) []byte {
	rng := rand.New(rand.NewPCG(1, 1))
	var b []byte
	for len(b) < n {
		b = fmt.Appendf(b, "row %d has %d items; ", rng.IntN(1000), rng.IntN(50))
	}
	return b[:n]
}

func TestZstdFramesDecodeIntoExactlyTheirSizeWhereverTheyAreMade(t *testing.T) {
	roundTrip := func(t *testing.T) {
		for _, n := range []int{300, 8 << 10, 64<<10 - 1, 64 << 10, 64<<10 + 1, MaxDataBytes} {
			payload := prose(n)
			stored := new(Maker).Append(nil, 0, Data, Zstd, payload)
			require.Less(t, len(stored), n*3/4)
			buf := make([]byte, 0, n)
			got, err := new(File).Unframe(stored, 0, Data, &buf)
			require.NoError(t, err)
			require.True(t, bytes.Equal(payload, got), "%d bytes", n)
		}
	}
	synctest.Test(t, roundTrip)
	synctest.Test(t, roundTrip)
	roundTrip(t)
}

func TestNewMakersShareAZstdEncoder(t *testing.T) {
	const makers = 20
	payload := prose(64 << 10)
	dst := new(Maker).Append(make([]byte, 0, 128<<10), 0, Data, Zstd, payload)
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	for range makers {
		runtime.GC()
		dst = new(Maker).Append(dst[:0], 0, Data, Zstd, payload)
	}
	runtime.ReadMemStats(&after)
	require.Less(t, after.TotalAlloc-before.TotalAlloc, uint64(makers*32<<10))
}

func TestOneReaderGrowsOneZstdDecoderHoweverManyCoresThereAre(t *testing.T) {
	const cores = 64
	stack, payload := newDecoderStack(cores), prose(64<<10)
	stored, dst := appendZstd(nil, payload), make([]byte, 0, len(payload))
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	for range cores {
		_, err := stack.decode(stored, dst)
		require.NoError(t, err)
	}
	runtime.ReadMemStats(&after)
	require.Less(t, after.TotalAlloc-before.TotalAlloc, uint64(cores*16<<10))
}

func TestMoreReadersThanZstdDecodersAllDecode(t *testing.T) {
	payload := prose(8 << 10)
	stored := appendZstd(nil, payload)
	for decoders := range 3 {
		stack := newDecoderStack(decoders)
		var readers sync.WaitGroup
		for range 4 {
			readers.Go(func() {
				for range 20 {
					got, err := stack.decode(stored, make([]byte, 0, len(payload)))
					assert.NoError(t, err)
					assert.True(t, bytes.Equal(payload, got))
				}
			})
		}
		readers.Wait()
		require.Len(t, stack.idle, decoders)
	}
}
