package values

import (
	"bytes"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/varve/varve/internal/base/cache"
	"github.com/varve/varve/internal/frame"
	"github.com/varve/varve/kv"
)

func cached(t *testing.T, size int64, data []byte) *File {
	c, err := cache.New(size)
	require.NoError(t, err)
	t.Cleanup(c.Close)
	f := open(data)
	f.UseCache(c)
	return f
}

// repeating returns size bytes that repeat after period.
func repeating(rng *rand.Rand, size, period int) []byte {
	piece := make([]byte, period)
	for i := range piece {
		piece[i] = byte(rng.Uint32())
	}
	return bytes.Repeat(piece, size/period+1)[:size]
}

func TestACompressedValueIsCachedAtItsSecondRead(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 1))
	twice, once, raw, huge := repeating(rng, 9000, 1000), repeating(rng, 9000, 1000), repeating(rng, 9000, 9000), repeating(rng, 1<<20, 9000)
	data, pointers := write(t, frame.S2, twice, once, raw, huge)
	f := cached(t, 4<<20, data)
	var r Reader
	for _, i := range []int{0, 0, 1, 2, 2, 3, 3} {
		_, err := r.Append(nil, f, pointers[i])
		require.NoError(t, err)
	}

	clear(data)
	got, err := r.Append([]byte("dst"), f, pointers[0])
	require.NoError(t, err)
	require.Equal(t, "dst"+string(twice), string(got))
	for _, p := range pointers[1:] {
		got, err := r.Append([]byte("dst"), f, p)
		require.ErrorIs(t, err, kv.ErrCorrupt)
		require.Equal(t, "dst", string(got))
	}
	require.ErrorIs(t, r.Check(f, pointers[0]), kv.ErrCorrupt, "a check reads the disk")
}

func TestCachedValuesNeverMixHoweverWellTheyCompress(t *testing.T) {
	rng := rand.New(rand.NewPCG(2, 2))
	values := make([][]byte, 300)
	for i := range values {
		values[i] = repeating(rng, MinBytes+rng.IntN(20000), 1+rng.IntN(1<<rng.IntN(12)))
	}
	data, pointers := write(t, frame.S2, values...)
	f := cached(t, 1<<20, data)
	var r Reader
	for n := range 20000 {
		i := (n/100 + rng.IntN(100)) % len(values)
		got, err := r.Append(nil, f, pointers[i])
		require.NoError(t, err)
		require.True(t, bytes.Equal(values[i], got), "value %d", i)
	}
}

// manyValues returns a file of count values that compress, with a cache of cacheBytes.
func manyValues(t *testing.T, count, size int, cacheBytes int64) (*File, []Pointer) {
	value := halfNoise(rand.New(rand.NewPCG(3, 3)), size)
	data, pointers := write(t, frame.S2, slices.Repeat([][]byte{value}, count)...)
	return cached(t, cacheBytes, data), pointers
}

func TestTheCacheSeldomTakesALargeValueButInTheEndTakesAHotOne(t *testing.T) {
	f, pointers := manyValues(t, 1000, 32<<10, 2<<20)
	source := countReads(t, f)
	var r Reader
	// isCachedAfter reads a value some times, and reports whether the next read hits.
	isCachedAfter := func(p Pointer, times int) bool {
		var before int64
		for range times + 1 {
			before = source.reads
			_, err := r.Append(nil, f, p)
			require.NoError(t, err)
		}
		return source.reads == before
	}
	taken := 0
	for _, p := range pointers[1:] {
		if isCachedAfter(p, 2) {
			taken++
		}
	}
	require.Less(t, taken, len(pointers)/4)
	require.True(t, isCachedAfter(pointers[0], 2000))
}

func TestALongScanLeavesTheCacheAloneUntilItComesToValuesThatAreThere(t *testing.T) {
	const count, hotFrom = 600, 400
	f, pointers := manyValues(t, count, MinBytes, 16<<20)
	source := countReads(t, f)
	var s Scanner
	scan := func(pointers []Pointer) (reads int64) {
		before := source.reads
		s.Reset()
		for _, p := range pointers {
			_, err := s.Append(nil, f, p)
			require.NoError(t, err)
		}
		return source.reads - before
	}
	scan(pointers[:hotFrom])
	scan(pointers[:hotFrom])
	require.Less(t, f.cache.Bytes(), int64(hotFrom/4*cache.PageBytes))

	// A short scan that is repeated comes to be served by the cache.
	for range 2 {
		for i := hotFrom; i < count; i += missesBeforeBypass / 2 {
			scan(pointers[i : i+missesBeforeBypass/2])
		}
	}
	require.Less(t, scan(pointers[hotFrom/2:]), int64(hotFrom/2+(count-hotFrom)/2))
}
