package cache

import (
	"bytes"
	"encoding/binary"
	"math/bits"
	"math/rand/v2"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"

	"github.com/stretchr/testify/require"

	"github.com/varve/varve/internal/base/offheap"
)

const testPages = 512

func newCache(t *testing.T) *Cache {
	c, err := New(testPages * (PageBytes + 32))
	require.NoError(t, err)
	t.Cleanup(c.Close)
	return c
}

// contents returns a page that no other id has.
func contents(id uint64) []byte {
	return bytes.Repeat(binary.BigEndian.AppendUint64(nil, id+1), PageBytes/8)
}

// use reads a page as a table does, putting it in if it is missing.
func use(t *testing.T, c *Cache, id uint64, heat Heat) (hit bool) {
	pin := c.Pin()
	defer pin.Release()
	page := pin.Get(id, heat)
	if page == nil {
		pin.Put(id, heat, contents(id))
	} else if !bytes.Equal(contents(id), page) {
		require.Equal(t, contents(id), page, "page %d", id)
	}
	return page != nil
}

// hits uses n pages once each.
func hits(t *testing.T, c *Cache, first, n uint64, heat Heat) (hits int) {
	for id := first; id < first+n; id++ {
		if use(t, c, id, heat) {
			hits++
		}
	}
	return hits
}

func flood(t *testing.T, c *Cache, pages uint64) { hits(t, c, c.Reserve(pages), pages, Data) }

func TestPagesThatFitAreAllKeptAndTakeOnlyTheirOwnMemory(t *testing.T) {
	const n = testPages - 2*evictBatch
	c := newCache(t)
	require.Zero(t, c.Bytes())
	first := c.Reserve(n)
	require.Zero(t, hits(t, c, first, n, Data))
	require.Equal(t, n, hits(t, c, first, n, Data))
	require.Equal(t, int64(n*PageBytes), c.Bytes())
	require.Equal(t, first+n, c.Reserve(1))
}

func TestPutKeepsTheFirstCopyAndRefusesWhatItCannotHold(t *testing.T) {
	pin := newCache(t).Pin()
	defer pin.Release()
	data := []byte("first")
	pin.Put(1, Data, data)
	clear(data)
	pin.Put(1, Data, []byte("again"))
	require.Len(t, pin.Get(1, Data), PageBytes)
	require.Equal(t, "first", string(pin.Get(1, Data)[:5]))

	pin.Put(2, Data, make([]byte, PageBytes+1))
	require.Nil(t, pin.Get(2, Data))

	const beyondTags = 1<<60 + 3
	pin.Put(beyondTags, Data, data)
	require.Nil(t, pin.Get(beyondTags, Data))
	require.Nil(t, pin.Get(3, Data), "an id that is cut short must not pass for another")
}

func TestEvictionLosesNoSlotAndMixesUpNoPage(t *testing.T) {
	const seed = 1
	t.Log("seed", seed)
	rng, c := rand.New(rand.NewPCG(seed, 0)), newCache(t)
	for range 20_000 {
		id := rng.Uint64N(4 * testPages)
		if rng.IntN(4) == 0 {
			id <<= c.bucketBits // all in one bucket
		}
		use(t, c, id, []Heat{Data, Metadata}[id%2])
	}
	require.LessOrEqual(t, c.Bytes(), int64(testPages*PageBytes))

	require.Greater(t, requireEachSlotOnce(t, c), testPages*3/4, "most slots hold pages")
}

// requireEachSlotOnce checks that no slot of an idle cache is lost or in two places, and
// returns how many hold pages.
func requireEachSlotOnce(t *testing.T, c *Cache) (pages int) {
	var slots []uint32
	for i := range c.words {
		if w := c.words[i].Load(); w != 0 {
			slots = append(slots, c.slotOf(w))
		}
	}
	pages = len(slots)
	for i := range c.stashes {
		slots = slices.Concat(slots, c.stashes[i].free, c.stashes[i].displaced)
	}
	slots = slices.Concat(slots, c.free, c.evicted, c.draining)
	slices.Sort(slots)
	require.Len(t, slots, int(c.touched.Load()))
	for i, slot := range slots {
		require.Equal(t, uint32(i+1), slot)
	}
	return pages
}

func TestPutsGoOnWhileAnotherGoroutineHoldsTheCachesLock(t *testing.T) {
	c, err := New(4 * slotsPerStash * slotBytes)
	require.NoError(t, err)
	defer c.Close()
	for i := range c.stashes {
		require.True(t, c.restock(&c.stashes[i]))
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	require.Zero(t, hits(t, c, 0, stashSlots, Data))
	require.Equal(t, stashSlots, hits(t, c, 0, stashSlots, Data))
}

func TestGoroutinesThatPutSideBySideLoseNoSlot(t *testing.T) {
	const slots = 4 * slotsPerStash
	c, err := New(slots * slotBytes)
	require.NoError(t, err)
	defer c.Close()
	var readers sync.WaitGroup
	for seed := range uint64(16) {
		readers.Go(func() {
			rng := rand.New(rand.NewPCG(seed, 0))
			for i := range 4000 {
				use(t, c, rng.Uint64N(4*slots), Data)
				if seed == 0 && i%500 == 0 {
					c.Resize(int64(slots/4+rng.IntN(slots)) * slotBytes)
				}
			}
		})
	}
	readers.Wait()
	requireEachSlotOnce(t, c)
}

func TestPagesInUseOutlastAFlood(t *testing.T) {
	const n = 32
	c := newCache(t)
	flood(t, c, 3*testPages)
	hot, cold, found := c.Reserve(n), c.Reserve(n), 0
	hits(t, c, hot, 2*n, Data)
	for range 100 {
		flood(t, c, n)
		found += hits(t, c, hot, n, Data)
	}
	require.Greater(t, found, 95*n)
	require.Zero(t, hits(t, c, cold, n, Data))
}

func TestMetadataOutlastsData(t *testing.T) {
	const n = 32
	c := newCache(t)
	flood(t, c, 3*testPages)
	data, metadata := c.Reserve(n), c.Reserve(n)
	hits(t, c, data, n, Data)
	hits(t, c, metadata, n, Metadata)
	flood(t, c, 3*testPages/2)
	require.Equal(t, n, hits(t, c, metadata, n, Metadata))
	require.Zero(t, hits(t, c, data, n, Data))
}

func TestAPinnedPageSurvivesItsEvictionAndTheCacheRecovers(t *testing.T) {
	c := newCache(t)
	flood(t, c, testPages)
	id := c.Reserve(1)
	use(t, c, id, Data)
	pin := c.Pin()
	page := pin.Get(id, Data)
	// Crowding its bucket evicts the page at once.
	for i := range uint64(4 * ways) {
		use(t, c, id+(100+i)<<c.bucketBits, Metadata)
	}
	evicted := pin.Get(id, Data) == nil
	flood(t, c, 4*testPages)
	page = bytes.Clone(page)
	pin.Release()
	require.True(t, evicted)
	require.Equal(t, contents(id), page)

	flood(t, c, 2)
	first := c.Reserve(8)
	hits(t, c, first, 8, Data)
	require.Equal(t, 8, hits(t, c, first, 8, Data))
}

func TestFullCacheAdmitsAPageAtItsSecondMissUnlessThatComesLate(t *testing.T) {
	c := newCache(t)
	pin := c.Pin()
	require.True(t, pin.Roomy())
	pin.Release()
	flood(t, c, 2*testPages)
	pin = c.Pin()
	defer pin.Release()
	require.False(t, pin.Roomy())
	require.False(t, pin.Recurs(0))
	require.True(t, pin.Recurs(0))
	for id := range uint64(10 * testPages) {
		require.False(t, pin.Recurs(id+1))
	}
	require.False(t, pin.Recurs(0))
}

func TestCloseWaitsForPinsAndLaterOnesFindNothing(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := newCache(t)
		use(t, c, 1, Data)
		held := c.Pin()
		var closed atomic.Bool
		go func() {
			c.Close()
			closed.Store(true)
		}()
		synctest.Wait()
		require.False(t, closed.Load())
		require.Equal(t, contents(1), held.Get(1, Data))
		held.Release()
		synctest.Wait()
		require.True(t, closed.Load())

		for _, pin := range []Pin{c.Pin(), (*Cache)(nil).Pin()} {
			pin.Put(1, Data, contents(1))
			require.Nil(t, pin.Get(1, Data))
			pin.Recurs(1)
			require.False(t, pin.Recurs(1))
			pin.Release()
		}
	})
}

func TestConcurrentReadersNeverSeeAPageChange(t *testing.T) {
	c := newCache(t)
	var found, wrong atomic.Int64
	var wg sync.WaitGroup
	for seed := range uint64(4) {
		t.Log("seed", seed)
		wg.Go(func() {
			rng := rand.New(rand.NewPCG(seed, 0))
			for i := range 10_000 {
				id, pin := rng.Uint64N(2*testPages), c.Pin()
				page := pin.Get(id, Data)
				if i%500 == 0 {
					runtime.Gosched()
				}
				if page == nil {
					pin.Put(id, Data, contents(id))
				} else if found.Add(1); !bytes.Equal(contents(id), page) {
					wrong.Add(1)
				}
				pin.Release()
			}
			c.Close() // while the others still read
		})
	}
	wg.Wait()
	require.Positive(t, found.Load())
	require.Zero(t, wrong.Load())
}

func TestResizeFreesMemoryWhileReadersGoOnAndTheCacheGrowsBack(t *testing.T) {
	const slots = 4 * slotsPerHugePage
	c, err := New(slots * slotBytes)
	require.NoError(t, err)
	defer c.Close()
	first := c.Reserve(slots)
	hits(t, c, first, slots, Data)

	var reader sync.WaitGroup
	reader.Go(func() { hits(t, c, first, slots, Data) })
	const smaller = 3 * slotsPerHugePage / 2
	c.Resize(smaller * slotBytes)
	reader.Wait()
	flood(t, c, slots)
	require.LessOrEqual(t, c.Bytes(), int64(smaller*PageBytes))
	require.Len(t, c.slots.regions, 2)

	c.Resize(100 * slots * slotBytes)
	flood(t, c, 2*slots)
	require.Greater(t, c.Bytes(), int64(slots*PageBytes*9/10))
	require.LessOrEqual(t, c.Bytes(), int64(slots*PageBytes))
}

func TestACacheOfOver32GiBUsesAllItsSlotsAndReservesLittle(t *testing.T) {
	if bits.UintSize == 32 {
		t.Skip("the address space is too small")
	}
	const size = 40 << 30
	before := offheap.ReservedBytes()
	c, err := New(size)
	require.NoError(t, err)
	defer c.Close()
	require.Less(t, offheap.ReservedBytes()-before, int64(size/50))
	last := c.limit.Load()
	require.Greater(t, int64(last)*PageBytes, int64(39<<30))

	// Filling the cache would take its memory, so the last slot is given some by hand.
	c.slots.chunks[len(c.slots.chunks)-1] = make([]byte, int(c.slots.chunkSlots())*PageBytes)
	for i := range c.stashes {
		c.reclaim(&c.stashes[i])
	}
	c.stashes = c.stashes[:1] // A lone stash takes only the next free slot.
	c.free = append(c.free, last)
	const id = 1<<idBits - 1
	require.False(t, use(t, c, id, Metadata))
	require.True(t, use(t, c, id, Metadata))
	require.Equal(t, contents(id), c.slots.page(last))
}

func TestAPinnedPageOutlivesACacheThatIsDroppedWithoutClose(t *testing.T) {
	kept := func() int {
		abandoned.Lock()
		defer abandoned.Unlock()
		return len(abandoned.regions)
	}
	before := kept()
	c, err := New(0)
	require.NoError(t, err)
	use(t, c, 1, Data)
	page := c.Pin().Get(1, Data)
	for i := 0; kept() == before; i++ {
		require.Less(t, i, 1000)
		runtime.GC()
	}
	runtime.GC()
	require.Equal(t, contents(1), page)
}
