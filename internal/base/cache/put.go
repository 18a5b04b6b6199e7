package cache

import (
	"math/bits"
	"sync"
	"sync/atomic"

	"github.com/varve/varve/internal/base/epoch"
)

// A stash keeps a few free slots for the goroutines of one stripe, so that readers on many
// cores put pages side by side. They need the cache's own lock only to restock it, and never
// hold that lock while they copy a page.
type stash struct {
	sync.Mutex
	free      []uint32
	displaced []uint32 // evicted to make room in their buckets, and not yet in Cache.evicted
	_         [128]byte
}

const (
	// stashSlots is how many slots a stash takes at a time, if there are several stashes.
	stashSlots = 8
	// A cache has one stash for so many slots, so that few of them lie idle.
	slotsPerStash = 256 * stashSlots
)

// newStashes returns a power of two of them.
func newStashes(slots uint32) []stash {
	n := min(max(slots/slotsPerStash, 1), epoch.Stripes)
	return make([]stash, 1<<(bits.Len32(n)-1))
}

// Put copies data into the page of id. It never waits, so it does nothing if another
// goroutine holds a lock that it needs, or no slot is free. It also does nothing if the
// page is there already, or data is larger than a page.
func (p Pin) Put(id uint64, heat Heat, data []byte) {
	c := p.cache
	if c == nil || len(data) > PageBytes || id >= 1<<idBits || p.Get(id, 0) != nil {
		return
	}
	s := &c.stashes[epoch.Stripe()&(len(c.stashes)-1)]
	if !s.TryLock() {
		return
	}
	defer s.Unlock()
	if len(s.free) == 0 && !c.restock(s) {
		return
	}
	slot := s.free[len(s.free)-1]
	s.free = s.free[:len(s.free)-1]
	// The page is filled before the swap lets readers find it. Two goroutines may put one
	// page at once. Both copies are right, and the one that nobody uses goes cold.
	copy(c.slots.page(slot), data)
	words, tag := c.bucket(id)
	if old := coldest(words).Swap(tag<<c.tagShift | uint64(slot)<<heatBits | uint64(heat)); old != 0 {
		s.displaced = append(s.displaced, c.slotOf(old))
	}
}

// coldest returns an empty word of a bucket if there is one, and otherwise the coldest.
func coldest(words *[ways]atomic.Uint64) *atomic.Uint64 {
	best := &words[0]
	for i := range words {
		w := words[i].Load()
		if w == 0 {
			return &words[i]
		}
		if w&heatMask < best.Load()&heatMask {
			best = &words[i]
		}
	}
	return best
}

// restock gives free slots to a stash that the caller has locked, and reports whether it could.
func (c *Cache) restock(s *stash) bool {
	if !c.mu.TryLock() {
		return false
	}
	defer c.mu.Unlock()
	c.reclaim(s)
	want := stashSlots
	if len(c.stashes) == 1 {
		want = 1
	}
	for len(s.free) < want {
		slot := c.allocate()
		if slot == 0 {
			break
		}
		s.free = append(s.free, slot)
	}
	return len(s.free) > 0
}

// reclaim takes back all the slots of a stash. It needs the stash's lock and c.mu.
func (c *Cache) reclaim(s *stash) {
	c.free = append(c.free, s.free...)
	c.evicted = append(c.evicted, s.displaced...)
	s.free, s.displaced = s.free[:0], s.displaced[:0]
}

// allocate returns a slot that no reader can see, or zero if readers may still hold all
// the spare ones. It evicts ahead of need, so that slots have been through their grace
// period by the time that they are wanted. It needs c.mu.
func (c *Cache) allocate() uint32 {
	untouched := int(c.limit.Load() - c.touched.Load())
	if len(c.free)+untouched < evictBatch {
		c.sweep()
		// A needless store would take the cache line away from every reader.
		if !c.filled.Load() {
			c.filled.Store(true)
		}
	}
	// An advance reads every stripe of the gate, so it waits for enough slots to be
	// worth it.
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

// sweep moves the hand of the clock until a batch of pages has been evicted. It cools
// each warm page that it passes, and evicts each cold one. A compare-and-swap fails if
// a reader has just used the page, which then stays. It needs c.mu.
func (c *Cache) sweep() {
	for step := 0; len(c.evicted) < evictBatch && step < maxSweepSteps; step++ {
		c.hand = (c.hand + 1) & (len(c.words) - 1)
		switch w := c.words[c.hand].Load(); {
		case w&heatMask != 0:
			c.words[c.hand].CompareAndSwap(w, w-1)
		case w != 0 && c.words[c.hand].CompareAndSwap(w, 0):
			c.evicted = append(c.evicted, c.slotOf(w))
		}
	}
}
