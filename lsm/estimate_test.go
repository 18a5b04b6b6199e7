package lsm_test

import (
	"math"
	"math/rand/v2"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/varve/varve/internal/testkit/seeds"
	"github.com/varve/varve/lsm"
)

// A sizedStore writes numbered keys to a store, and keeps the true size of each.
type sizedStore struct {
	t     *testing.T
	db    *lsm.DB
	sizes []int // of each key's value, or -1 if the key is absent
	now   atomic.Int64
	noise []byte
	zeros []byte
}

const maxSizedValue = 6 << 20

func newSizedStore(t *testing.T, open opener, opts lsm.Options, keys int) *sizedStore {
	s := &sizedStore{t: t, sizes: make([]int, keys), noise: make([]byte, maxSizedValue+1<<20), zeros: make([]byte, maxSizedValue)}
	_, _ = rand.NewChaCha8([32]byte{}).Read(s.noise)
	for i := range s.sizes {
		s.sizes[i] = -1
	}
	s.now.Store(1_000_000)
	opts.InMemory = true
	opts.Now = func() time.Time { return time.Unix(s.now.Load(), 0) }
	s.db = open.must(t, "", opts)
	return s
}

func (s *sizedStore) check(err error) {
	if err != nil {
		require.NoError(s.t, err)
	}
}

func (s *sizedStore) put(i, size int, compressible bool) {
	value := s.noise[i%4093*251:][:size]
	if compressible {
		value = s.zeros[:size]
	}
	s.check(s.db.Put(key(i), value))
	s.sizes[i] = size
}

func (s *sizedStore) deleteRange(from, to int) {
	s.check(s.db.DeleteRange(lsm.Range{Start: key(from), End: key(to)}))
	for i := from; i < to; i++ {
		s.sizes[i] = -1
	}
}

// assertClose checks the estimate of keys from..to.
func (s *sizedStore) assertClose(from, to int) {
	s.t.Helper()
	var want lsm.Estimate
	for _, size := range s.sizes[from:to] {
		if size >= 0 {
			want.Keys++
			want.Bytes += int64(len(key(0)) + size)
		}
	}
	got, err := s.db.Estimate(lsm.Range{Start: key(from), End: key(to)})
	require.NoError(s.t, err)
	if want.Keys <= 100 {
		assert.Equal(s.t, want, got, "keys %d to %d", from, to)
		return
	}
	assert.InEpsilon(s.t, want.Keys, got.Keys, 0.2, "keys %d to %d: want %v, got %v", from, to, want, got)
	assert.InEpsilon(s.t, want.Bytes, got.Bytes, 0.2, "keys %d to %d: want %v, got %v", from, to, want, got)
}

// readBytes returns how much an estimate of keys from..to reads.
func (s *sizedStore) readBytes(from, to int) int64 {
	s.t.Helper()
	before := s.db.Stats().ReadBytes
	s.assertClose(from, to)
	return s.db.Stats().ReadBytes - before
}

// unevenSizes are ways to draw the size of a value.
var unevenSizes = []func(rng *rand.Rand) int{
	func(*rand.Rand) int { return 0 },
	func(*rand.Rand) int { return 200 },
	func(rng *rand.Rand) int { return rng.IntN(20) },
	func(rng *rand.Rand) int { return 900 + rng.IntN(250) }, // in tables and in value files
	func(rng *rand.Rand) int { return int(min(math.Exp(3+2*rng.NormFloat64()), 1<<20)) },
	func(rng *rand.Rand) int { return 20_000 * (1 - min(rng.IntN(100), 1)) },
	func(rng *rand.Rand) int { return 4 + (maxSizedValue-4)*(1-min(rng.IntN(20_000), 1)) },
}

// writeStretch gives keys from..to values of one random kind, until it has written some bytes.
func (s *sizedStore) writeStretch(rng *rand.Rand, from, to, bytesLeft int) {
	size, compressible := seeds.Pick(rng, unevenSizes...), rng.IntN(2) == 0
	order := rng.Perm(to - from)
	sequential := rng.IntN(2) == 0
	for n := 0; n < len(order) && bytesLeft > 0; n++ {
		i := from + order[n]
		if sequential {
			i = from + n
		}
		s.put(i, size(rng), compressible)
		bytesLeft -= s.sizes[i]
	}
}

// spoilStretch overwrites or removes some of keys from..to, in one random way.
func (s *sizedStore) spoilStretch(rng *rand.Rand, from, to int) {
	share := seeds.Pick(rng, 0.3, 0.9, 0.99)
	switch way := rng.IntN(5); way {
	case 0:
		s.writeStretch(rng, from, to, 4<<20)
	case 1:
		s.deleteRange(from, to)
	case 2:
		for i := from; i+100 < to; i += 100 {
			s.deleteRange(i, i+int(100*share))
		}
	default:
		for i := from; i < to; i++ {
			switch {
			case rng.Float64() >= share:
				continue
			case way == 3:
				s.check(s.db.Delete(key(i)))
			default:
				s.check(s.db.PutExpiring(key(i), s.noise[:30], time.Unix(s.now.Load()+1, 0)))
			}
			s.sizes[i] = -1
		}
	}
}

func TestEstimateIsWithinAFifthOnUnevenData(t *testing.T) {
	runs := uint64(8)
	if testing.Short() {
		runs = 2
	}
	seeds.Each(t, runs, func(t *testing.T, rng *rand.Rand) {
		keys := 20_000 + rng.IntN(200_000)
		if testing.Short() {
			keys /= 8
		}
		s := newSizedStore(t, lsm.Open, lsm.Options{
			MemoryBudget: seeds.Pick[int64](rng, 4<<20, 32<<20, 256<<20),
			Compression:  seeds.Pick(rng, lsm.CompressionS2, lsm.CompressionZstd, lsm.CompressionNone),
		}, keys)
		// Stretches have lengths of every order of magnitude.
		stretch := func() (from, to int) {
			length := int(float64(keys) / math.Pow(100, rng.Float64()*rng.Float64()))
			from = rng.IntN(keys - length + 1)
			return from, from + length
		}
		var bounds []int
		checkRanges := func() {
			s.assertClose(0, keys)
			for range 4 {
				a, b := seeds.Pick(rng, bounds...), seeds.Pick(rng, bounds...)
				s.assertClose(min(a, b), max(a, b))
				s.assertClose(stretch())
				from := rng.IntN(keys - 2000)
				s.assertClose(from, from+rng.IntN(2000))
			}
		}

		for from := 0; from < keys; {
			to := min(from+1+rng.IntN(keys/(1+20*rng.IntN(2))), keys)
			s.writeStretch(rng, from, to, 12<<20)
			bounds = append(bounds, from, to)
			from = to
		}
		checkRanges()
		if rng.IntN(2) == 0 {
			compact(t, s.db)
		}
		if rng.IntN(2) == 0 {
			snapshot := s.db.Snapshot() // It keeps dead versions in the tables.
			defer func() { _ = snapshot.Close() }()
		}
		for range 3 {
			from, to := stretch()
			s.spoilStretch(rng, from, to)
			bounds = append(bounds, from, to)
		}
		s.now.Add(2)
		checkRanges()
		flush(t, s.db)
		checkRanges()
		compact(t, s.db)
		checkRanges()
	})
}

func TestEstimateOfLargeValuesBesideManyEmptyOnes(t *testing.T) {
	empty, large := 1_000_000, 50_000
	if testing.Short() {
		empty, large = empty/10, large/10
	}
	s := newSizedStore(t, lsm.Open, lsm.Options{}, empty+large)
	for i := range s.sizes {
		s.put(i, 200*(i/empty), false)
	}
	compact(t, s.db)
	s.assertClose(empty, empty+large)
	s.assertClose(0, empty)
	s.assertClose(0, empty+large)
}

func TestEstimateFindsOneHugeValueAmongSmallOnes(t *testing.T) {
	keys := 50_000
	if testing.Short() {
		keys /= 5
	}
	for _, compressible := range []bool{false, true} {
		s := newSizedStore(t, lsm.Open, lsm.Options{}, keys)
		for i := range keys {
			s.put(i, 40, false)
		}
		s.put(keys/3, maxSizedValue, compressible)
		for range 2 { // in the memtable, and then in tables
			s.assertClose(0, keys)
			s.assertClose(keys/4, keys/2)
			s.assertClose(keys/2, keys)
			compact(t, s.db)
		}
	}
}

func TestEstimateDrawsAmongManyTables(t *testing.T) {
	const keys = 60_000
	s := newSizedStore(t, lsm.OpenWithFewKeysPerTable, lsm.Options{}, keys)
	for i := range keys {
		s.put(i, 500*(i/1000%10/9), false) // One table in ten has nearly all the bytes.
	}
	compact(t, s.db)
	var tables int
	for _, level := range s.db.Stats().Levels {
		tables += level.Tables
	}
	require.Greater(t, tables, 500)
	for i := 0; i < keys/2; i += 2 {
		s.check(s.db.Delete(key(i)))
		s.sizes[i] = -1
	}
	s.assertClose(0, keys)
	s.assertClose(keys/4+50, keys-50)
}

func TestEstimateOfEvenDataReadsLittleHoweverLargeTheRange(t *testing.T) {
	if testing.Short() {
		t.Skip("needs a store that is much larger than the sample")
	}
	const keys = 400_000
	s := newSizedStore(t, lsm.OpenUnmapped, lsm.Options{MemoryBudget: 32 << 20}, keys)
	rng := rand.New(rand.NewPCG(1, 1))
	for i := range keys {
		s.put(i, 100+rng.IntN(200), false) // 80 MB in all
	}
	compact(t, s.db)
	for _, length := range []int{keys, keys / 2, keys / 10, keys / 100} {
		from := (keys - length) / 3
		read := s.readBytes(from, from+length)
		assert.Positive(t, read)
		assert.Less(t, read, int64(6<<20), "%d keys", length)
	}
	assert.Less(t, s.readBytes(5000, 5010), int64(64<<10))
}
