// Package cache keeps pages of one size outside the Go heap, for readers that
// take no lock and use a page where it lies.
//
// Pages are named by ids, which Reserve hands out in runs and never again, so
// nothing needs invalidating. An id picks a bucket of a few words, and a word
// holds the rest of the id, the page's slot and its heat. Eviction sweeps the
// words like a clock. An evicted slot is reused only after every reader that
// might have seen it has unpinned the cache, so a reader must not hold a Pin
// while it waits for the disk.
package cache

import (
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

// Heat is how many sweeps of the clock a page outlasts unused.
type Heat uint64

// Filters and indexes serve many reads each, so they outlast data.
const (
	Data     Heat = 1
	Metadata Heat = 3
)

const (
	ways = 4

	// A word is, from its lowest bit: the heat, the slot + 1, and the tag. The
	// slot is as wide as the cache needs, which always leaves idBits for an id.
	heatBits = 2
	heatMask = 1<<heatBits - 1
	idBits   = 60

	evictBatch = 32
	minSlots   = 4 * evictBatch
	maxSlots   = 1<<31 - 1
	// slotBytes is the memory of a page, with its share of the words.
	slotBytes = PageBytes + 32
)

// A Cache is safe for any number of goroutines.
//
// Each slot below touched is named by exactly one word, or is in exactly one of
// free, evicted and draining. Only the holder of mu changes a word's slot. Locks
// are taken in the order resizing, mu; readers only ever try mu.
type Cache struct {
	gate       *epoch.Gate
	closed     atomic.Bool
	filled     atomic.Bool     // it has had to evict
	words      []atomic.Uint64 // zero when empty
	bucketBits uint
	tagShift   uint
	slotMask   uint64
	slots      slotMemory
	missed     []atomic.Uint32 // hashes of the ids last offered to Recurs
	limit      atomic.Uint32   // how many slots may be used; changed under mu
	_          [64]byte
	meter      meter.Meter

	nextID atomic.Uint64

	resizing sync.Mutex // held to free memory
	mu       sync.Mutex
	touched  atomic.Uint32 // slots up to this have been used; changed under mu
	hand     int
	free     []uint32
	evicted  []uint32 // since the gate last advanced
	draining []uint32 // evicted before that
}

func slotsFor(size int64) uint32 { return uint32(min(max(size/slotBytes, minSlots), maxSlots)) }

// New returns a cache that takes at most size bytes, or 256 KiB if that is more.
// It takes memory and address space as it fills.
func New(size int64) (*Cache, error) {
	slots := slotsFor(size)
	bucketBits := uint(bits.Len32(slots-1)) - 1
	slotBits := bucketBits + 2
	c := &Cache{
		gate:       epoch.New(),
		bucketBits: bucketBits,
		tagShift:   heatBits + slotBits,
		slotMask:   1<<slotBits - 1,
		missed:     make([]atomic.Uint32, 1<<min(bucketBits-2, 13)),
	}
	wordBytes, err := c.slots.init(slots, int64(8*ways)<<bucketBits)
	if err != nil {
		return nil, err
	}
	c.words = offheap.Slice[atomic.Uint64](wordBytes)
	c.limit.Store(slots)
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

func (c *Cache) bucket(id uint64) (words *[ways]atomic.Uint64, tag uint64) {
	i := (id & (1<<c.bucketBits - 1)) * ways
	return (*[ways]atomic.Uint64)(c.words[i:]), id >> c.bucketBits
}

// slotOf returns the slot that a word names, counting from 1, or zero if it is empty.
func (c *Cache) slotOf(word uint64) uint32 { return uint32(word >> heatBits & c.slotMask) }

// Get returns a whole page, which starts with what Put was given, or nil.
func (p Pin) Get(id uint64, heat Heat) []byte {
	if p.cache == nil {
		return nil
	}
	words, tag := p.cache.bucket(id)
	for i := range words {
		if w := words[i].Load(); w>>(p.cache.tagShift&63) == tag && w != 0 {
			if w&heatMask < uint64(heat) {
				words[i].CompareAndSwap(w, w&^heatMask|uint64(heat))
			}
			return p.cache.slots.page(p.cache.slotOf(w))
		}
	}
	return nil
}

// Roomy reports whether the cache has never been full.
func (p Pin) Roomy() bool { return p.cache != nil && !p.cache.filled.Load() }

// Recurs reports whether id also missed a short while ago. Evicting for every miss
// is slower than no cache when reads are spread evenly.
func (p Pin) Recurs(id uint64) bool {
	if p.cache == nil {
		return false
	}
	hash := (id + 1) * 0x9e3779b97f4a7c15
	last := &p.cache.missed[hash>>40&uint64(len(p.cache.missed)-1)]
	return last.Swap(uint32(hash)) == uint32(hash)
}

// Put copies in data, if it fits a page. It gives up rather than wait.
func (p Pin) Put(id uint64, heat Heat, data []byte) {
	c := p.cache
	if c == nil || len(data) > PageBytes || !c.mu.TryLock() {
		return
	}
	defer c.mu.Unlock()
	words, tag := c.bucket(id)
	if id >= 1<<idBits || p.Get(id, 0) != nil {
		return
	}
	slot := c.allocate()
	if slot == 0 {
		return
	}
	coldest := &words[0]
	for i := range words {
		if w := words[i].Load(); w == 0 {
			coldest = &words[i]
			break
		} else if w&heatMask < coldest.Load()&heatMask {
			coldest = &words[i]
		}
	}
	word := tag<<c.tagShift | uint64(slot)<<heatBits | uint64(heat)
	copy(c.slots.page(slot), data)
	if old := coldest.Swap(word); old != 0 {
		c.evicted = append(c.evicted, c.slotOf(old))
	}
}

// PutAll puts data in the pages from id on, unless it would take much of the cache.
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

// allocate returns a slot + 1, or zero if readers still hold all the spare ones.
// It evicts ahead of need, so that slots have drained by the time they are due.
func (c *Cache) allocate() uint32 {
	untouched := int(c.limit.Load() - c.touched.Load())
	if len(c.free)+untouched < evictBatch {
		c.evict()
		if !c.filled.Load() { // a write would take the line from every reader
			c.filled.Store(true)
		}
	}
	if len(c.evicted) >= evictBatch/2 && c.gate.TryAdvance() {
		c.free = append(c.free, c.draining...)
		c.draining, c.evicted = c.evicted, c.draining[:0]
	}
	if n := len(c.free); n > 0 {
		slot := c.free[n-1]
		c.free = c.free[:n-1]
		return slot
	}
	if untouched == 0 {
		return 0
	}
	slot := c.touched.Load() + 1
	if !c.slots.provide(slot, c.limit.Load()) {
		// The system has no more memory to give, so the cache makes do with what it has.
		c.limit.Store(slot - 1)
		return 0
	}
	c.touched.Store(slot)
	return slot
}

func (c *Cache) evict() {
	// The bound on steps keeps one reader from paying for a whole sweep.
	for step := 0; len(c.evicted) < evictBatch && step < 64*evictBatch; step++ {
		c.hand = (c.hand + 1) & (len(c.words) - 1)
		switch w := c.words[c.hand].Load(); {
		case w&heatMask != 0:
			c.words[c.hand].CompareAndSwap(w, w-1)
		case w != 0 && c.words[c.hand].CompareAndSwap(w, 0):
			c.evicted = append(c.evicted, c.slotOf(w))
		}
	}
}

// Bytes returns the memory that pages have taken so far.
func (c *Cache) Bytes() int64 { return int64(c.touched.Load()) * PageBytes }

// Resize changes the size of the cache, up to that which New was given. If the
// cache is larger, it waits for the pins that are held and frees the excess.
func (c *Cache) Resize(size int64) {
	c.resizing.Lock()
	defer c.resizing.Unlock()
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.closed.Load() {
		return
	}
	limit := min(slotsFor(size), c.slots.capacity)
	if limit > c.limit.Swap(limit) {
		c.filled.Store(false)
	}
	if c.touched.Load() <= limit {
		return
	}
	keep := c.slots.roundDown(limit)
	for i := range c.words {
		if c.slotOf(c.words[i].Load()) > keep {
			c.words[i].Store(0)
		}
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
