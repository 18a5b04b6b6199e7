package memtable

import (
	"bytes"
	"slices"
	"sync/atomic"

	"github.com/varve/varve/bloom"
	"github.com/varve/varve/internal/base/offheap"
)

// A hashIndex finds the node of a key without a search. It is a hash table with linear
// probing, behind a Bloom filter that turns most absent keys away in one load. Nothing is
// ever removed. It is at most three quarters full, so every probe ends at an empty slot.
//
// A new key enters the filter at once, but gets its slot only when its batch is
// complete. Until then, probe looks for it at the end of Table.nodes.
//
// Even a few keys touch pages all over an index, so one that is sized for a full
// table would cost a small store megabytes. A table therefore starts with a small
// index on the heap. Whenever that is half full, the writer builds a larger one and
// swaps it in. A reader may go on using the old one: any key that it lacks was added
// after the reader took its sequence number.
type hashIndex struct {
	memory []byte          // of slots and filter
	slots  []atomic.Uint64 // each an indexEntry; their number is a power of two
	filter []atomic.Uint64 // each key sets four bits of one word
}

const (
	firstIndexSlots = 8192
	indexGrowth     = 8

	// indexSlotBytes is the size of a slot, with its byte of the filter.
	indexSlotBytes = 8 + 1
	// slotBytes adds a slot's share of Table.nodes, which has three refs for every
	// four slots.
	slotBytes = indexSlotBytes + 3
)

// An indexEntry has the low half of a key's hash in its high half, and the key's node
// in its low half. Zero marks an empty slot.
type indexEntry = uint64

func newIndexEntry(hash bloom.Hash, node ref) indexEntry { return uint64(hash)<<32 | uint64(node) }

// hashIndexIn lays out an index in zeroed memory of indexSlotBytes for each slot.
func hashIndexIn(memory []byte) hashIndex {
	words := offheap.Slice[atomic.Uint64](memory)
	slots := len(memory) / indexSlotBytes
	return hashIndex{memory: memory, slots: words[:slots], filter: words[slots:]}
}

// emptyIndex returns a new index of so many slots, or the full one if that is not
// much larger.
func (t *Table) emptyIndex(slots int) *hashIndex {
	if slots <= len(t.fullIndex.slots)/4 {
		return new(hashIndexIn(make([]byte, indexSlotBytes*slots)))
	}
	// Keys will touch all of it, so large pages spare faults and TLB misses.
	if t.region != nil {
		offheap.Collapse(t.memory[:slotBytes*len(t.fullIndex.slots)])
	}
	return &t.fullIndex
}

// growIndex replaces a small index with a larger one, which it fills before any reader
// can see it.
func (t *Table) growIndex(keys int) {
	larger := t.emptyIndex(len(t.index.Load().slots) * indexGrowth)
	for _, node := range t.nodes[:keys] {
		larger.add(bloom.Sum(t.key(node)), node)
	}
	t.index.Store(larger)
}

// Expect says that key will be added soon, so that memory can get ready.
func (t *Table) Expect(key []byte) {
	if !t.backlog.isGrowing() {
		t.index.Load().prefetch(bloom.Sum(key))
	}
}

// prefetch starts to load a key's word of the filter, and the first slot that it will probe.
func (x *hashIndex) prefetch(hash bloom.Hash) {
	slots := uint(len(x.slots))
	offheap.Prefetch(&x.memory[8*slots+8*(uint(hash)&(slots/8-1))])
	offheap.Prefetch(&x.memory[8*(uint(hash)&(slots-1))])
}

// indexBatch gives the keys of the newest batch their slots.
func (t *Table) indexBatch(keys int) {
	index := t.index.Load()
	for _, entry := range &t.unindexed {
		if entry != 0 {
			index.insert(entry)
		}
	}
	clear(t.unindexed[:])
	if index != &t.fullIndex && keys >= len(index.slots)/2 {
		t.growIndex(keys)
	}
}

// add puts a node in both the filter and the slots.
func (x *hashIndex) add(hash bloom.Hash, node ref) {
	word, mask := x.filterBits(hash)
	word.Or(mask)
	x.insert(newIndexEntry(hash, node))
}

// insert puts entry in the first empty slot at or after the one that its hash picks. The
// writer and a reader that indexes the backlog may both be inserting.
func (x *hashIndex) insert(entry indexEntry) {
	slot := uint32(entry >> 32)
	for x.slot(slot).Load() != 0 || !x.slot(slot).CompareAndSwap(0, entry) {
		slot++
	}
}

// filterBits returns a key's word of the filter, which the low bits of the hash pick,
// and its four bits in that word, which the top 24 bits pick.
func (x *hashIndex) filterBits(hash bloom.Hash) (word *atomic.Uint64, mask uint64) {
	h := uint64(hash)
	return &x.filter[h&uint64(len(x.filter)-1)], 1<<(h>>58) | 1<<(h>>52&63) | 1<<(h>>46&63) | 1<<(h>>40&63)
}

func (x *hashIndex) slot(i uint32) *atomic.Uint64 { return &x.slots[uint(i)&uint(len(x.slots)-1)] }

// find returns key's node, or zero.
func (t *Table) find(key []byte, hash bloom.Hash) ref {
	// The backlog is loaded before the index is probed. In the other order, another reader
	// could move the key from the backlog to the index in between, and both would miss it.
	start, end := t.backlog.start.Load(), t.backlog.end.Load()
	node := t.probe(key, hash)
	if node == 0 && start < end {
		return t.searchBacklog(key, int(start))
	}
	return node
}

// probe is find for the keys that are not in the backlog.
func (t *Table) probe(key []byte, hash bloom.Hash) ref {
	index := t.index.Load()
	if word, mask := index.filterBits(hash); word.Load()&mask != mask {
		return 0
	}
	// The count is loaded before the slots are probed, so every batch but the last one
	// that it counts is in the slots by then. In the other order, the writer could index
	// the key's batch and start the next in between, and both searches would miss it.
	keys := int(t.keys.Load())
	for i := uint32(hash); ; i++ {
		entry := index.slot(i).Load()
		if entry == 0 {
			break
		}
		if uint32(entry>>32) == uint32(hash) && bytes.Equal(t.key(ref(entry)), key) {
			return ref(entry)
		}
	}
	// The newest batch may have no slots yet. The first key is in the filter just before it
	// is counted, so there may be no batch at all.
	for _, node := range slices.Backward(t.nodes[max(keys-1, 0)&^(batchNodes-1) : keys]) {
		if bytes.Equal(t.key(node), key) {
			return node
		}
	}
	return 0
}
