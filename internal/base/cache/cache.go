// Package cache is the block cache. It keeps pages of one size outside the Go heap, for
// readers that take no lock and use a page where it lies.
//
// Pages are named by ids, which Reserve hands out in runs and never reuses, so nothing
// needs invalidating. The memory for one page is a slot. The cache is set-associative:
// the low bits of an id pick a bucket of a few words, and each word maps the rest of an
// id, its tag, to a slot. Eviction is the CLOCK algorithm, run over the words.
//
// Pages have no reference counts. Instead a reader pins the whole cache, by entering an
// [epoch.Gate], and an evicted slot is reused only after every reader that might have
// seen it has left. A reader must therefore not hold a Pin while it waits for the disk:
// no slot could be reused meanwhile, and the cache would stop taking pages.
package cache

import (
	"math"
	"math/bits"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/varve/varve/internal/base/epoch"
	"github.com/varve/varve/internal/base/meter"
	"github.com/varve/varve/internal/base/offheap"
)

// PageBytes is the size of a page.
const PageBytes = 2048

// Heat is how many sweeps of the clock a page survives without being used.
type Heat uint64

// Filters and indexes serve many reads each, so they outlast data.
const (
	Data     Heat = 1
	Metadata Heat = 3
)

const (
	ways = 4 // words in a bucket

	// A word holds, from its lowest bit: the heat, the slot and the tag. Slots count
	// from 1, so only an empty word is zero. A larger cache has a wider slot and a tag
	// that is narrower by as much, so every cache takes ids of idBits.
	heatBits = 2
	heatMask = 1<<heatBits - 1
	idBits   = 60

	evictBatch = 32 // pages that one sweep tries to evict
	// maxSweepSteps keeps one reader from paying for a whole turn of the clock.
	maxSweepSteps = 64 * evictBatch

	maxMissedBits = 13 // Recurs remembers at most 1 << maxMissedBits misses.

	minSlots = 4 * evictBatch
	maxSlots = 1<<31 - 1
	// slotBytes is the memory of a page, with its share of the words.
	slotBytes = PageBytes + 32
)

// A Cache is safe for any number of goroutines.
//
// Each slot up to touched is in exactly one of four states, and goes round them in
// order:
//
//  1. It is free, in the cache or in a stash. No reader can see it, so Put may overwrite it.
//  2. One word names it. Readers may find it, and its bytes do not change.
//  3. It is in evicted, or displaced in a stash. No word names it, but pinned readers may
//     still be using it.
//  4. It is in draining. The gate has advanced once since it was evicted.
//
// Each time that allocate advances the gate, draining moves to free and evicted to
// draining. So two advances, a full grace period, lie between a slot's eviction and its
// reuse.
//
// A word is changed by an atomic swap, and whoever takes a slot out of a word evicts it.
// Which slot a word names changes only under mu or a stash's lock, while any reader may
// raise its heat. Locks are taken in the order resizing, the stashes, mu. A pinned reader
// only ever tries a lock, because Resize holds them all while it waits for the pins.
type Cache struct {
	gate       *epoch.Gate
	closed     atomic.Bool
	filled     atomic.Bool     // it has had to evict since it last grew
	words      []atomic.Uint64 // zero when empty
	bucketBits uint
	tagShift   uint
	slotMask   uint64
	slots      slotMemory
	stashes    []stash
	missed     []atomic.Uint32 // hashes of the ids last offered to Recurs
	limit      atomic.Uint32   // how many slots may be used; changed under mu
	demand     atomic.Int64    // in pages; see SetDemand
	_          [64]byte
	meter      meter.Meter

	nextID atomic.Uint64

	resizing sync.Mutex // held by Resize and Close, which free memory
	mu       sync.Mutex
	touched  atomic.Uint32 // slots up to this have been used; changed under mu
	hand     int           // the word that the clock looked at last
	free     []uint32
	evicted  []uint32
	draining []uint32
}

func slotsFor(size int64) uint32 { return uint32(min(max(size/slotBytes, minSlots), maxSlots)) }

// New returns a cache that takes at most size bytes, or 256 KiB if that is more.
// It takes memory and address space as it fills.
func New(size int64) (*Cache, error) {
	slots := slotsFor(size)
	// There are two to four words for each slot, so that buckets seldom overflow.
	bucketBits := uint(bits.Len32(slots-1)) - 1
	slotBits := bucketBits + 2
	c := &Cache{
		gate:       epoch.New(),
		bucketBits: bucketBits,
		tagShift:   heatBits + slotBits,
		slotMask:   1<<slotBits - 1,
		stashes:    newStashes(slots),
		missed:     make([]atomic.Uint32, 1<<min(bucketBits-2, maxMissedBits)),
	}
	wordBytes, err := c.slots.init(slots, int64(8*ways)<<bucketBits)
	if err != nil {
		return nil, err
	}
	c.words = offheap.Slice[atomic.Uint64](wordBytes)
	c.limit.Store(slots)
	c.demand.Store(math.MaxInt64)
	c.keepIfDroppedWhilePinned()
	return c, nil
}

// Meter returns the counts that the cache's readers share.
func (c *Cache) Meter() *meter.Meter { return &c.meter }

// Reserve returns the first of n unused ids.
func (c *Cache) Reserve(n uint64) uint64 { return c.nextID.Add(n) - n }

// A Pin is a reader's hold on a cache. The pages that it finds stay intact
// until Release. The zero Pin finds and keeps nothing.
type Pin struct {
	cache *Cache
	pass  epoch.Pass
}

// Pin returns a Pin, which is the zero one if c is nil or closed.
func (c *Cache) Pin() Pin {
	if c == nil {
		return Pin{}
	}
	// The reader enters before it looks at closed, and Close sets closed before it
	// waits. So either the reader sees the flag, or Close waits for the reader.
	pass := c.gate.Enter()
	if c.closed.Load() {
		c.gate.Exit(pass)
		return Pin{}
	}
	return Pin{c, pass}
}

// Release ends the hold.
func (p Pin) Release() {
	if p.cache != nil {
		p.cache.gate.Exit(p.pass)
	}
}

// Suspend releases the hold, and makes p the zero Pin. It returns the cache, or
// nil, for pinning again.
func (p *Pin) Suspend() *Cache {
	c := p.cache
	p.Release()
	*p = Pin{}
	return c
}

// bucket returns the words that may name the page of id, and the tag that marks it.
func (c *Cache) bucket(id uint64) (words *[ways]atomic.Uint64, tag uint64) {
	i := (id & (1<<c.bucketBits - 1)) * ways
	return (*[ways]atomic.Uint64)(c.words[i:]), id >> c.bucketBits
}

// slotOf returns the slot that a word names, counting from 1, or zero if it is empty.
func (c *Cache) slotOf(word uint64) uint32 { return uint32(word >> heatBits & c.slotMask) }

// Get returns a whole page, which starts with what Put was given, or nil on a miss. The
// page is valid until Release. Get raises the page's heat to at least heat.
func (p Pin) Get(id uint64, heat Heat) []byte {
	if p.cache == nil {
		return nil
	}
	words, tag := p.cache.bucket(id)
	for i := range words {
		// Masking the shift spares the compiler's check for one of 64 or more.
		if w := words[i].Load(); w>>(p.cache.tagShift&63) == tag && w != 0 {
			if w&heatMask < uint64(heat) {
				// If this fails, the page was evicted or its heat changed. Either way
				// the pin keeps its slot intact.
				words[i].CompareAndSwap(w, w&^heatMask|uint64(heat))
			}
			return p.cache.slots.page(p.cache.slotOf(w))
		}
	}
	return nil
}

// Roomy reports whether the cache has never been full.
func (p Pin) Roomy() bool { return p.cache != nil && !p.cache.filled.Load() }

// SetDemand tells the cache how much memory it would take to hold all the pages that
// readers may still ask for. Until then, the demand is taken to have no limit.
func (c *Cache) SetDemand(bytes int64) { c.demand.Store(bytes / PageBytes) }

// HoldsAll reports whether c, which may be nil, is large enough for the whole demand. If
// so, no page competes with another that is of use, and even a long scan should fill it.
func (c *Cache) HoldsAll() bool { return c != nil && c.demand.Load() <= int64(c.limit.Load()) }

// Admits reports whether a data page that has just missed is worth putting in the cache.
func (p Pin) Admits(id uint64) bool { return p.Roomy() || p.cache.HoldsAll() || p.Recurs(id) }

// Recurs records a miss of id, and reports whether id also missed a short while ago. It
// is the admission policy of a full cache: when reads are spread evenly, evicting for
// every miss is slower than having no cache.
func (p Pin) Recurs(id uint64) bool {
	if p.cache == nil {
		return false
	}
	const goldenRatio = 0x9e3779b97f4a7c15 // the multiplier of Fibonacci hashing
	hash := (id + 1) * goldenRatio
	last := &p.cache.missed[hash>>40&uint64(len(p.cache.missed)-1)]
	return last.Swap(uint32(hash)) == uint32(hash)
}

// PutAll puts data in consecutive pages from id on, unless it would take more than a
// sixteenth of the cache.
func (p Pin) PutAll(id uint64, data []byte) {
	if p.cache != nil && int64(len(data)) <= int64(p.cache.limit.Load())*PageBytes/16 {
		for page := range slices.Chunk(data, PageBytes) {
			p.Put(id, Data, page)
			id++
		}
	}
}

// AppendAll appends size bytes of what PutAll was given, if they are all there.
func (p Pin) AppendAll(dst []byte, id uint64, size int) (_ []byte, found bool) {
	out := dst
	for ; size > 0; size, id = size-PageBytes, id+1 {
		page := p.Get(id, Data)
		if page == nil {
			return dst, false
		}
		out = append(out, page[:min(size, PageBytes)]...)
	}
	return out, true
}

// Bytes returns the memory that pages have taken so far.
func (c *Cache) Bytes() int64 { return int64(c.touched.Load()) * PageBytes }

// Resize changes the size of the cache, up to that which New was given. If the
// cache is larger, it waits for the pins that are held and frees the excess.
func (c *Cache) Resize(size int64) {
	c.resizing.Lock()
	defer c.resizing.Unlock()
	for i := range c.stashes {
		c.stashes[i].Lock()
		defer c.stashes[i].Unlock()
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.closed.Load() {
		return
	}
	limit := min(slotsFor(size), c.slots.capacity)
	oldLimit := c.limit.Swap(limit)
	if limit > oldLimit {
		c.filled.Store(false)
	}
	if c.touched.Load() <= limit {
		return
	}
	// Make the slots above keep unreachable, wait for the readers that may have found
	// them, and only then free their memory.
	keep := c.slots.roundDown(limit)
	for i := range c.words {
		if c.slotOf(c.words[i].Load()) > keep {
			c.words[i].Store(0)
		}
	}
	for i := range c.stashes {
		c.reclaim(&c.stashes[i])
	}
	for _, list := range []*[]uint32{&c.free, &c.evicted, &c.draining} {
		*list = slices.DeleteFunc(*list, func(slot uint32) bool { return slot > keep })
	}
	c.touched.Store(keep)
	c.gate.Wait()
	c.slots.freeAbove(keep)
}

// Close waits for the pins that are held, and frees the memory.
func (c *Cache) Close() {
	c.resizing.Lock()
	defer c.resizing.Unlock()
	if !c.closed.Swap(true) {
		c.gate.Wait()
		c.slots.freeAbove(0)
	}
}
