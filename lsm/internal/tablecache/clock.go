package tablecache

import (
	"math/rand/v2"
	"sync/atomic"
)

// A clock picks what to evict, by recent use. It is the CLOCK algorithm with a
// hand that jumps at random: with a hand that goes round, as with LRU, a loop
// over slightly more items than fit would miss every time. The caller
// provides the locking.
type clock[T interface{ clockState() *clockEntry }] struct{ items []T }

// A clockEntry is embedded in each item of a clock.
type clockEntry struct {
	used  atomic.Bool // since the hand last passed
	index int         // in clock.items
}

func (e *clockEntry) clockState() *clockEntry { return e }

// touch notes a use. It needs no lock. It writes only if the flag is clear, so that
// readers of a hot item do not contend for its cache line.
func (e *clockEntry) touch() {
	if !e.used.Load() {
		e.used.Store(true)
	}
}

func (c *clock[T]) add(item T) {
	item.clockState().index = len(c.items)
	item.clockState().touch()
	c.items = append(c.items, item)
}

func (c *clock[T]) remove(item T) {
	index := item.clockState().index
	last := len(c.items) - 1
	c.items[index] = c.items[last]
	c.items[index].clockState().index = index
	clear(c.items[last:])
	c.items = c.items[:last]
}

// victim returns an item that has not been used lately. There must be an item.
func (c *clock[T]) victim() T {
	// The bound ends the search if readers touch items as fast as it clears them.
	const maxSteps = 64
	for step := 1; ; step++ {
		item := c.items[rand.IntN(len(c.items))]
		if !item.clockState().used.Swap(false) || step == maxSteps {
			return item
		}
	}
}
