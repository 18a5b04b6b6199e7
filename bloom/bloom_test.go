package bloom

import (
	"encoding/binary"
	"fmt"
	"math"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"
)

func hashes(pattern string, n int) []Hash {
	keys := make([]Hash, n)
	for i := range keys {
		keys[i] = Sum(fmt.Appendf(nil, pattern, i))
	}
	return keys
}

func passes(filter []byte, h Hash) bool {
	return h.MayBeIn(filter[h.Line(len(filter)/LineBytes)*LineBytes:])
}

// documentedBits returns the bits of a key as docs/formats.md gives them.
func documentedBits(h Hash, lines int) (bits [6]uint64) {
	line := (uint64(h) >> 32) * uint64(lines) >> 32
	for i := range bits {
		bits[i] = 512*line + (uint64(h)*0x9e3779b97f4a7c15)>>(55-9*i)&511
	}
	return bits
}

func documentedFilter(keys []Hash) []byte {
	lines := len(keys)*10/512 + 1
	filter := make([]byte, 64*lines)
	for _, h := range keys {
		for _, bit := range documentedBits(h, lines) {
			filter[bit/8] |= 1 << (bit % 8)
		}
	}
	return filter
}

func TestHashNeverChanges(t *testing.T) {
	require.Equal(t, Hash(0x2d06800538d394c2), Sum(nil))
	require.Equal(t, Hash(0x78af5f94892f3950), Sum([]byte("abc")))
}

func TestFilterHasTheDocumentedLayoutAndPassesEveryKey(t *testing.T) {
	for _, n := range []int{0, 1, 51, 52, 1000, 20000} {
		keys := hashes("key%d", n)
		got := Append([]byte("before"), keys)
		require.Equal(t, append([]byte("before"), documentedFilter(keys)...), got, "%d keys", n)
		require.Equal(t, -1, slices.IndexFunc(keys, func(h Hash) bool { return !passes(got[len("before"):], h) }))
	}
}

func TestAboutOneAbsentKeyInAHundredPasses(t *testing.T) {
	absent := hashes("user/%09d/x", 100000)
	for _, n := range []int{1000, 100000} {
		filter, passed := Append(nil, hashes("user/%09d", n)), 0
		for _, h := range absent {
			if passes(filter, h) {
				passed++
			}
		}
		require.InDelta(t, 0.01, float64(passed)/float64(len(absent)), 0.003, "%d keys", n)
	}
}

func TestExtremeHashesPickTheFirstAndLastLines(t *testing.T) {
	for _, lines := range []int{1, 3, 1 << 30} {
		require.Zero(t, Hash(0).Line(lines))
		require.Equal(t, lines-1, Hash(math.MaxUint64).Line(lines))
	}
}

func TestProbeDoesNotAllocate(t *testing.T) {
	keys := hashes("key%d", 100)
	filter := Append(nil, keys)
	require.Zero(t, testing.AllocsPerRun(100, func() { passes(filter, keys[0]) }))
}

// FuzzFilter takes its input both as a filter to probe and as hashes to add.
func FuzzFilter(f *testing.F) {
	keys := hashes("key%d", 60)
	f.Add(Append(nil, keys), uint64(keys[0]))
	f.Add([]byte{}, uint64(math.MaxUint64))
	f.Fuzz(func(t *testing.T, data []byte, hash uint64) {
		if lines := len(data) / LineBytes; lines > 0 {
			want := true
			for _, bit := range documentedBits(Hash(hash), lines) {
				want = want && data[bit/8]>>(bit%8)&1 == 1
			}
			require.Equal(t, want, passes(data, Hash(hash)))
		}
		keys := []Hash{Hash(hash)}
		for ; len(data) >= 8; data = data[8:] {
			keys = append(keys, Hash(binary.LittleEndian.Uint64(data)))
		}
		filter := Append(nil, keys)
		require.Equal(t, documentedFilter(keys), filter)
		require.True(t, passes(filter, Hash(hash)))
	})
}
