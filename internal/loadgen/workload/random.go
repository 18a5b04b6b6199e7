package workload

import (
	"math"
	"math/bits"
)

// scramble is SplitMix64's finalizer, a bijection in which each bit of the
// input affects every bit of the output.
func scramble(x uint64) uint64 {
	x = (x ^ x>>30) * 0xbf58476d1ce4e5b9
	x = (x ^ x>>27) * 0x94d049bb133111eb
	return x ^ x>>31
}

// scale maps the random word x onto [0, n) without a division.
func scale(x uint64, n int64) int64 {
	high, _ := bits.Mul64(x, uint64(n))
	return int64(high)
}

// A random is a SplitMix64 generator. Unlike math/rand's, its calls inline.
type random uint64

func (r *random) next() uint64 {
	*r += 0x9e3779b97f4a7c15
	return scramble(uint64(*r))
}

func (r *random) below(n int64) int64 { return scale(r.next(), n) }

// A shuffle is a seeded permutation of [0, n) that takes no memory.
type shuffle struct {
	n, mask uint64
	shift   uint
	keys    [3]uint64
}

func newShuffle(n int64, seed uint64) shuffle {
	width := uint(bits.Len64(uint64(n - 1)))
	r := random(seed)
	return shuffle{n: uint64(n), mask: 1<<width - 1, shift: width/2 + 1, keys: [3]uint64{r.next(), r.next(), r.next()}}
}

// at returns the ith number of the permutation, by cycle walking: it applies a
// permutation of the enclosing power of two until the result is below n. Each round is a
// permutation because adding, multiplying by an odd number and xor-shifting can all be
// undone.
func (s *shuffle) at(i int64) int64 {
	x, shift := uint64(i), s.shift&63
	for {
		x = (x + s.keys[0]) * 0xbf58476d1ce4e5b9 & s.mask
		x = (x ^ x>>shift + s.keys[1]) * 0x94d049bb133111eb & s.mask
		x = (x ^ x>>shift + s.keys[2]) * 0x9e3779b97f4a7c15 & s.mask
		x ^= x >> shift
		if x < s.n {
			return int64(x)
		}
	}
}

const (
	zipfExponent    = 0.99 // as in YCSB
	zipfSegmentBits = 10
)

// A zipf draws ranks in [0, n), rank r in proportion to (r+1)^-0.99. It
// interpolates in a table of the inverse distribution, because one math.Pow
// would cost more than all the rest of an operation's preparation.
type zipf struct {
	n     int64
	edges [1<<zipfSegmentBits + 1]float64
}

func newZipf(n int64) *zipf {
	// Rank r gets the area under x^-0.99 from r+0.5 to r+1.5, which is within 3% of its
	// exact weight. Rank 0, where the curve is steepest, gets exactly 1.
	const e = 1 - zipfExponent
	low, high := math.Pow(1.5, e)-e, math.Pow(float64(n)+0.5, e)
	z := &zipf{n: n}
	for i := range z.edges {
		z.edges[i] = math.Pow(low+(high-low)*float64(i)/(1<<zipfSegmentBits), 1/e) - 0.5
	}
	return z
}

// rank maps a random word to a rank. The top bits choose a segment of the table, and the
// low 32 a point within it.
func (z *zipf) rank(word uint64) int64 {
	i, fraction := word>>(64-zipfSegmentBits), float64(uint32(word))/(1<<32)
	return min(int64(z.edges[i]+fraction*(z.edges[i+1]-z.edges[i])), z.n-1)
}
