// Package cache keeps pages of one size outside the Go heap, for readers that
// take no lock and use a page where it lies.
//
// Pages are named by ids, which Reserve hands out in runs and never again, so
// nothing needs invalidating. An id picks a bucket of a few words, and a word
// holds the rest of the id, the page's slot and its heat. Eviction sweeps the
// words like a clock. An evicted slot is reused only after every reader that
// might have seen it has unpinned the cache.
package cache

import (
	"math/bits"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/varve/varve/internal/epoch"
	"github.com/varve/varve/internal/meter"
	"github.com/varve/varve/internal/offheap"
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
	ways     = 4
	slotBits = 24
	slotMask = 1<<slotBits - 1
	heatUnit = 1 << slotBits
	heatMask = 3 * heatUnit
	tagShift = slotBits + 2

	evictBatch = 32
	sparseHead = 2 << 20 // until slots fill this much, the cache is on small pages, for the sake of small stores
)

// A Cache is safe for any number of goroutines.
type Cache struct {
	gate       *epoch.Gate
	closed     atomic.Bool
	filled     atomic.Bool // it has had to evict
	region     *offheap.Region
	slots      []byte
	words      []atomic.Uint64 // tag, heat, slot + 1; zero when empty
	bucketBits uint
	missed     []atomic.Uint32 // hashes of the ids last offered to Recurs
	_          [64]byte
	meter      meter.Meter

	nextID atomic.Uint64

	mu       sync.Mutex
	touched  uint32 // slots below this have been used
	hand     int
	free     []uint32
	evicted  []uint32 // since the gate last advanced
	draining []uint32 // evicted before that
}

// New returns a cache that takes at most size bytes, or 256 KiB if that is more.
func New(size int64) (*Cache, error) {
	slots := int(min(max(size/(PageBytes+32), 4*evictBatch), slotMask))
	bucketBits := uint(bits.Len(uint(slots-1))) - 1
	wordBytes := 8 * ways << bucketBits
	region, err := offheap.New(int64(slots)*PageBytes + int64(wordBytes))
	if err != nil {
		return nil, err
	}
	c := &Cache{
		gate:       epoch.New(),
		region:     region,
		slots:      region.Bytes[wordBytes:],
		words:      offheap.Slice[atomic.Uint64](region.Bytes[:wordBytes]),
		bucketBits: bucketBits,
		missed:     make([]atomic.Uint32, 1<<min(bucketBits-2, 13)),
	}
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

func (c *Cache) bucket(id uint64) (words *[ways]atomic.Uint64, tag uint64) {
	i := (id & (1<<c.bucketBits - 1)) * ways
	return (*[ways]atomic.Uint64)(c.words[i:]), id >> c.bucketBits
}

func (c *Cache) page(word uint64) []byte {
	end := word & slotMask * PageBytes
	return c.slots[end-PageBytes : end : end]
}

// Get returns a whole page, which starts with what Put was given, or nil.
func (p Pin) Get(id uint64, heat Heat) []byte {
	if p.cache == nil {
		return nil
	}
	words, tag := p.cache.bucket(id)
	for i := range words {
		if w := words[i].Load(); w>>tagShift == tag && w != 0 {
			if warm := uint64(heat) * heatUnit; w&heatMask < warm {
				words[i].CompareAndSwap(w, w&^heatMask|warm)
			}
			return p.cache.page(w)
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
	if tag >= 1<<(64-tagShift) || p.Get(id, 0) != nil {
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
	word := tag<<tagShift | uint64(heat)*heatUnit | uint64(slot)
	copy(c.page(word), data)
	if old := coldest.Swap(word); old != 0 {
		c.evicted = append(c.evicted, uint32(old&slotMask))
	}
}

// PutAll puts data in the pages from id on, unless it would take much of the cache.
func (p Pin) PutAll(id uint64, data []byte) {
	if p.cache != nil && len(data) <= len(p.cache.slots)/16 {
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
	untouched := len(c.slots)/PageBytes - int(c.touched)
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
	if c.touched++; c.touched == sparseHead/PageBytes {
		offheap.Dense(c.region.Bytes)
		offheap.Collapse(c.region.Bytes[:min(len(c.region.Bytes), 8*len(c.words)+2*sparseHead)])
	}
	return c.touched
}

func (c *Cache) evict() {
	// The bound on steps keeps one reader from paying for a whole sweep.
	for step := 0; len(c.evicted) < evictBatch && step < 64*evictBatch; step++ {
		c.hand = (c.hand + 1) & (len(c.words) - 1)
		switch w := c.words[c.hand].Load(); {
		case w&heatMask != 0:
			c.words[c.hand].CompareAndSwap(w, w-heatUnit)
		case w != 0 && c.words[c.hand].CompareAndSwap(w, 0):
			c.evicted = append(c.evicted, uint32(w&slotMask))
		}
	}
}

// Bytes returns the memory that pages have taken so far.
func (c *Cache) Bytes() int64 {
	c.mu.Lock()
	defer c.mu.Unlock()
	return int64(c.touched) * PageBytes
}

// Close waits for the pins that are held, and frees the memory.
func (c *Cache) Close() {
	if !c.closed.Swap(true) {
		c.gate.Wait()
		c.region.Free()
	}
}
