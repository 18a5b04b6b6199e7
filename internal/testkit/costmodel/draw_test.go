//go:build linux

package costmodel

import (
	"encoding/binary"
	"fmt"
	"math/rand/v2"

	"github.com/varve/varve/internal/base/offheap"
	"github.com/varve/varve/internal/testkit/seeds"
	"github.com/varve/varve/kv"
	"github.com/varve/varve/lsm"
)

// A machine is the options of a store, and the limits of the process round it.
type machine struct {
	cores       int
	budget      byteSize
	compression lsm.Compression
	sync        lsm.SyncMode
	diskBytes   byteSize
	descriptors uint64
	mapsFiles   bool
}

func drawMachine(rng *rand.Rand, s *shape) machine {
	return machine{
		cores: seeds.Pick(rng, 1, 2, 4, 8, 16, 64),
		// Small budgets are drawn most, since only with them is a store that can be
		// built here much larger than its memory.
		budget:      seeds.Pick(rng, 4*mib, 4*mib, 8*mib, 16*mib, 16*mib, 64*mib, 256*mib, 512*mib, 4*gib, 64*gib),
		compression: seeds.Pick(rng, lsm.CompressionS2, lsm.CompressionS2, lsm.CompressionZstd, lsm.CompressionNone),
		sync:        seeds.Pick(rng, lsm.SyncNever, lsm.SyncPeriodic, lsm.SyncAlways),
		diskBytes:   seeds.Pick(rng, 1024*gib, 1024*gib, 4*s.fullBytes()+64*mib),
		descriptors: seeds.Pick[uint64](rng, 128, 256, 1024, 4096),
		mapsFiles:   rng.IntN(3) > 0,
	}
}

func (m machine) String() string {
	return fmt.Sprintf("%d cores, a budget of %v, compression %d, sync mode %d, a disk of %v, %d descriptors, mapping %t",
		m.cores, m.budget, m.compression, m.sync, m.diskBytes, m.descriptors, m.mapsFiles)
}

// A shape gives each id, from zero up to keys, a key, and the sizes of its values.
// Keys sort as their ids do:
//
//	head | the id's high byte | middle | the id's low bytes | tail
//
// All keys share the head and the middle, and their tails differ only in length.
type shape struct {
	keys               int
	idBytes            int
	head, middle, tail int
	mixedTails         bool // only one key in 64 has a tail

	valueBytes   []int // drawn with equal odds
	rareValue    int   // the size of a few values, or zero
	compressible bool

	// Keys and values are cut from noise. It lies outside the heap, where it would
	// raise the garbage collector's goal, and so the memory that the store takes.
	noise  []byte
	region *offheap.Region
}

const maxValueBytes = 8 << 20

func drawShape(rng *rand.Rand, large bool) *shape {
	s := &shape{idBytes: 3, compressible: rng.IntN(4) == 0}
	padding := seeds.Pick(rng, 0, 0, 5, 5, 13, 13, 100, 1000, 4000, kv.MaxKeyBytes-3)
	switch rng.IntN(4) {
	case 0:
		s.head = padding
	case 1:
		s.middle = padding
	case 2:
		s.tail = padding
	default:
		s.tail, s.mixedTails = padding, true
	}
	s.valueBytes = seeds.Pick(rng, []int{0}, []int{8}, []int{100}, []int{100}, []int{900}, []int{4096}, []int{100_000},
		[]int{0, 20, 200, 2000}, []int{0, 0, 0, 1500, 40_000}, []int{2 << 20})
	s.rareValue = seeds.Pick(rng, 0, 0, 1<<20, maxValueBytes)

	dataBytes, maxKeys := seeds.Pick(rng, 2*mib, 16*mib, 32*mib), 150_000
	if large {
		dataBytes, maxKeys = seeds.Pick(rng, 16*mib, 64*mib, 128*mib, 320*mib), seeds.Pick(rng, 300_000, 2_500_000)
	}
	s.keys = min(max(int(dataBytes/s.meanEntryBytes()), 16), maxKeys)
	if padding == 0 && rng.IntN(4) == 0 {
		s.keys, s.idBytes = min(s.keys, 256), 1
	}

	var err error
	if s.region, err = offheap.New(2 * maxValueBytes); err != nil {
		broken("the test can run", "%v", err)
	}
	s.noise = s.region.Bytes
	for i := 0; i < len(s.noise); i += 8 {
		word := rng.Uint64()
		if s.compressible {
			word &= 0x0101
		}
		binary.LittleEndian.PutUint64(s.noise[i:], word)
	}
	return s
}

func (s *shape) String() string {
	return fmt.Sprintf("%d keys of %d+%d+%d+%d bytes (mixed tails %t), values of %v and rarely %d bytes (compressible %t)",
		s.keys, s.head, s.middle, s.idBytes, s.tail, s.mixedTails, s.valueBytes, s.rareValue, s.compressible)
}

func (s *shape) longestKey() int { return s.head + s.middle + s.idBytes + s.tail }

func (s *shape) keyBytes(id int) int {
	if s.mixedTails && id%64 != 0 {
		return s.longestKey() - s.tail
	}
	return s.longestKey()
}

// entryOverheadBytes is what an entry may take on disk beyond its key and value,
// for its lengths, its sequence number and its bits of a filter.
const entryOverheadBytes = 8

func (s *shape) meanEntryBytes() byteSize {
	values := 0
	for _, n := range s.valueBytes {
		values += n
	}
	keys := s.keyBytes(0) + 63*s.keyBytes(1)
	return byteSize(keys/64 + values/len(s.valueBytes) + entryOverheadBytes)
}

// fullBytes returns the size of the data when every key is present.
func (s *shape) fullBytes() byteSize {
	return byteSize(s.keys)*s.meanEntryBytes() + rareValuesPerFill*byteSize(s.rareValue)
}

// appendKey takes s.keys for a bound that is after every key.
func (s *shape) appendKey(dst []byte, id int) []byte {
	if id >= s.keys {
		return append(s.appendKey(dst, s.keys-1), 0xff)
	}
	dst = append(dst, s.noise[:s.head]...)
	if s.idBytes == 1 {
		return append(dst, byte(id))
	}
	// Spreading the ids makes the high byte vary, however few they are.
	spread := id * (1 << 24 / s.keys)
	dst = append(dst, byte(spread>>16))
	dst = append(dst, s.noise[:s.middle]...)
	dst = append(dst, byte(spread>>8), byte(spread))
	return append(dst, s.noise[:s.keyBytes(id)-s.head-s.middle-s.idBytes]...)
}

const rareValuesPerFill = 2

// drawValue returns a value, which the caller must not change.
func (s *shape) drawValue(rng *rand.Rand) []byte {
	size := seeds.Pick(rng, s.valueBytes...)
	if s.rareValue > 0 && rng.IntN(s.keys) < rareValuesPerFill {
		size = s.rareValue
	}
	return s.noise[rng.IntN(maxValueBytes):][:size]
}
