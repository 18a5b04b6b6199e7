package workload

import (
	"fmt"
	"math"
	"testing"

	"github.com/klauspost/compress/s2"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestAShuffleVisitsEveryNumberOnceAndInNoOrder(t *testing.T) {
	for _, n := range []int64{1, 2, 3, 1024, 1025, 100_000} {
		s, seen, rises := newShuffle(n, 7), map[int64]bool{}, 0
		for i := range n {
			x := s.at(i)
			require.True(t, x >= 0 && x < n && !seen[x])
			if seen[x] = true; i > 0 && x > s.at(i-1) {
				rises++
			}
		}
		if n > 1000 {
			assert.InEpsilon(t, n/2, rises, 0.1)
		}
	}
}

func TestZipfRanksFollowThePowerLaw(t *testing.T) {
	const n, draws = 100_000, 1_000_000
	z, r := newZipf(n), random(1)
	got, want, total := map[int]float64{}, map[int]float64{}, 0.0
	octave := func(rank int64) int { return math.Ilogb(float64(rank + 1)) }
	for range draws {
		got[octave(z.rank(r.next()))]++
	}
	for rank := range int64(n) {
		weight := math.Pow(float64(rank+1), -zipfExponent)
		want[octave(rank)] += weight
		total += weight
	}
	require.Len(t, got, len(want))
	for i := range want {
		assert.InEpsilon(t, want[i]/total, got[i]/draws, 0.03, "octave %d", i)
	}
}

func TestKeysOfEveryShapeSortAsTheirSlots(t *testing.T) {
	for shape, pattern := range map[string]string{
		"prefix":     `(?s)^varve/k/.{1,8}$`,
		"long":       `(?s)^[a-z/]{40}.{1,8}$`,
		"sparse":     `(?s)^varve/k/.{1,8}$`,
		"sparselong": `(?s)^[a-z/]{40}.{1,8}$`,
		"decimal":    `^\d{16}$`,
		"uuid":       `^[0-9a-f]{8}-[0-9a-f]{4}-4[0-9a-f]{3}-[89ab][0-9a-f]{3}-[0-9a-f]{12}$`,
	} {
		for _, slots := range []int64{2, 1000, 2 * maxKeys} {
			k, r := newKeyWriter(shape, slots), random(1)
			for range 200 {
				slot := r.below(slots - 1)
				key := string(k.of(slot))
				between := string(k.after(slot))
				next := string(k.of(slot + 1))
				require.Regexp(t, pattern, key)
				require.True(t, key < between && between < next, "%q %q %q", key, between, next)
				prefix := k.absentPrefix(slot)
				end := string(prefixEnd(nil, prefix))
				require.True(t, key < string(prefix) && string(prefix) < end && end <= next, "%q %q %q", key, prefix, next)
				if shape == "decimal" {
					require.Equal(t, fmt.Sprintf("%016d", 2*slot), key)
				}
			}
		}
	}
}

func TestBlocksOfValuesCompressToTheRatioAskedFor(t *testing.T) {
	for _, size := range []int{100, 1000, 4096} {
		for _, ratio := range []float64{0.25, 0.5, 1} {
			for _, blockLen := range []int{2 << 10, 4 << 10} {
				pool, buf := newValuePool(size, ratio, 1), make([]byte, size)
				var raw, packed int
				for slot := int64(0); raw < 100*blockLen; {
					var block []byte
					for ; len(block) < blockLen; slot += 2 {
						block = append(block, pool.write(buf, slot, firstVersion)...)
					}
					raw, packed = raw+len(block), packed+len(s2.Encode(nil, block))
				}
				assert.InDelta(t, ratio, float64(packed)/float64(raw), 0.08, "%d-byte values, %d-byte blocks", size, blockLen)
			}
		}
	}
}

func TestATimelineStaysSmallAndLosesNoOperations(t *testing.T) {
	var line timeline
	var end mark
	for i := range int64(100_000) {
		end = mark{end.at + sampleInterval, end.ops + i%7}
		line.add(end.at, end.ops)
	}
	samples := line.samples(end)
	assert.LessOrEqual(t, len(samples), maxSamples)
	var ops, last float64
	for _, s := range samples {
		ops, last = ops+s.OpsPerSecond*(s.Seconds-last), s.Seconds
	}
	assert.InDelta(t, end.ops, ops, 0.01)
}
