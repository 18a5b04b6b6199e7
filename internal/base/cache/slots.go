package cache

import (
	"math/bits"
	"runtime"
	"sync"

	"github.com/varve/varve/internal/base/offheap"
)

const (
	slotsPerHugePage = offheap.HugePageBytes / PageBytes
	maxChunks        = 1024
)

// A slotMemory is the memory of a cache's slots, in chunks that are allocated as
// the cache fills and freed when it shrinks. Slots count from 1.
//
// It is changed under the cache's lock. Readers reach a chunk only through a
// word, which is stored after the chunk is allocated and cleared before it is freed.
type slotMemory struct {
	chunks    [][]byte // nil where not allocated
	chunkBits uint     // a chunk has 1 << chunkBits slots
	capacity  uint32
	regions   []*offheap.Region // of the chunks that are allocated
}

// init allocates the first chunk. It returns wordBytes more, which lie in front
// of the chunk so that the two can share huge pages.
func (m *slotMemory) init(capacity uint32, wordBytes int64) ([]byte, error) {
	m.capacity = capacity
	m.chunkBits = uint(bits.Len32(max(capacity/maxChunks, slotsPerHugePage-1)))
	size := wordBytes + int64(min(capacity, m.chunkSlots()))*PageBytes
	if capacity >= 16*slotsPerHugePage { // A cache of this size can spare the padding.
		size = (size + offheap.HugePageBytes - 1) &^ (offheap.HugePageBytes - 1)
	}
	region, err := offheap.New(size)
	if err != nil {
		return nil, err
	}
	m.chunks = make([][]byte, (capacity-1)>>m.chunkBits+1)
	m.chunks[0] = region.Bytes[wordBytes:]
	m.regions = make([]*offheap.Region, 1, len(m.chunks))
	m.regions[0] = region
	return region.Bytes[:wordBytes], nil
}

// abandoned keeps for ever the memory of caches that became unreachable while they were
// pinned, and were never closed.
var abandoned struct {
	sync.Mutex
	regions []*offheap.Region
}

// keepIfDroppedWhilePinned guards against a caller that finds a page, and then drops
// both the cache and its Pin without releasing it. The page's slice does not keep its
// region alive, so the garbage collector would unmap memory that is still in use.
// Leaking the regions is safer.
func (c *Cache) keepIfDroppedWhilePinned() {
	// The cleanup must not refer to c. The list of regions never moves, so a slice of its
	// whole capacity also has those that are allocated later.
	gate := c.gate
	regions := c.slots.regions[:cap(c.slots.regions)]
	runtime.AddCleanup(c, func(regions []*offheap.Region) {
		// The gate can advance twice only if no reader is inside.
		for range 2 {
			if !gate.TryAdvance() {
				abandoned.Lock()
				abandoned.regions = append(abandoned.regions, regions...)
				abandoned.Unlock()
				return
			}
		}
	}, regions)
}

// chunkSlots returns the number of slots in a chunk. Here and in page, masking the
// shift spares the compiler's check for one that is too large.
func (m *slotMemory) chunkSlots() uint32 { return 1 << (m.chunkBits & 31) }

func (m *slotMemory) page(slot uint32) []byte {
	chunk := m.chunks[(slot-1)>>(m.chunkBits&31)]
	start := int((slot-1)&(m.chunkSlots()-1)) * PageBytes
	return chunk[start : start+PageBytes : start+PageBytes]
}

// provide readies the memory of the lowest unused slot, and reports whether it
// could. No slot above limit is going to be used.
func (m *slotMemory) provide(slot, limit uint32) bool {
	if slot == slotsPerHugePage {
		// Until now the cache has been on small pages, for the sake of small stores.
		offheap.Collapse(m.regions[0].Bytes)
	}
	chunk := int((slot - 1) >> m.chunkBits)
	if chunk < len(m.regions) {
		return true
	}
	size := int64(min(m.chunkSlots(), m.capacity-slot+1)) * PageBytes
	if !offheap.CanSpare(size) {
		return false
	}
	region, err := offheap.New(size)
	if err != nil {
		return false
	}
	usable := int(min(m.chunkSlots(), limit-slot+1)) * PageBytes
	offheap.Dense(region.Bytes[:usable])
	m.chunks[chunk] = region.Bytes
	m.regions = append(m.regions, region)
	return true
}

// roundDown returns how many slots to keep when at most limit may be used: those
// of whole chunks, unless that is none.
func (m *slotMemory) roundDown(limit uint32) uint32 {
	if limit < m.chunkSlots() {
		return limit
	}
	return limit &^ (m.chunkSlots() - 1)
}

// freeAbove frees the chunks whose slots are all above keep. The words share the first
// chunk's region, so a keep of zero frees them too. No reader may be using what it
// frees.
func (m *slotMemory) freeAbove(keep uint32) {
	chunks := int((keep + m.chunkSlots() - 1) >> m.chunkBits)
	for i := chunks; i < len(m.regions); i++ {
		m.regions[i].Free()
		m.regions[i], m.chunks[i] = nil, nil
	}
	m.regions = m.regions[:chunks]
}
