package memtable

import (
	"bytes"
	"slices"
	"sync/atomic"

	"github.com/varve/varve/bloom"
	"github.com/varve/varve/internal/base/offheap"
)

// A hashIndex finds the node of a key without a search.
//
// Even a few keys touch pages all over an index, so one that is sized for a full
// table would cost a small store megabytes. A table starts with a small index on
// the heap, and replaces it as it fills. A reader may go on using one that has
// been replaced, since that has every key which the reader is allowed to see.
type hashIndex struct {
	memory []byte
	slots  []atomic.Uint64 // handles, but for the last batch; open addressing
	filter []atomic.Uint64 // four bits of one word for each key
}

const (
	firstIndexSlots = 8192
	indexGrowth     = 8
)

// hashIndexIn lays out an index in zeroed memory of nine bytes for each slot.
func hashIndexIn(memory []byte) hashIndex {
	words := offheap.Slice[atomic.Uint64](memory)
	slots := len(memory) / 9
	return hashIndex{memory: memory, slots: words[:slots], filter: words[slots:]}
}

// emptyIndex returns a new index of so many slots, or the full one if that is not
// much larger.
func (t *Table) emptyIndex(slots int) *hashIndex {
	if slots <= len(t.fullIndex.slots)/4 {
		return new(hashIndexIn(make([]byte, 9*slots)))
	}
	// Keys will touch all of it, so large pages spare faults and TLB misses.
	if t.region != nil {
		offheap.Collapse(t.memory[:slotBytes*len(t.fullIndex.slots)])
	}
	return &t.fullIndex
}

// growIndex replaces a small index with a larger one.
func (t *Table) growIndex(keys int) {
	larger := t.emptyIndex(len(t.index.Load().slots) * indexGrowth)
	for _, node := range t.nodes[:keys] {
		hash := bloom.Sum(t.key(node))
		word, mask := larger.filterBits(hash)
		word.Or(mask)
		larger.insert(uint64(hash)<<32 | uint64(node))
	}
	t.index.Store(larger)
}

// Expect says that key will be added soon, so that memory can get ready.
func (t *Table) Expect(key []byte) {
	index := t.index.Load()
	hash, slots := uint(bloom.Sum(key)), uint(len(index.slots))
	offheap.Prefetch(&index.memory[8*slots+8*(hash&(slots/8-1))])
	offheap.Prefetch(&index.memory[8*(hash&(slots-1))])
}

func (t *Table) finishBatch(keys int) {
	index := t.index.Load()
	for _, h := range t.unindexed {
		index.insert(h)
	}
	if index != &t.fullIndex && keys >= len(index.slots)/2 {
		t.growIndex(keys)
	}
	if (t.ordered || t.Scanned()) && t.linkMu.TryLock() {
		t.linkUpTo(min(keys, int(t.linked.Load())+2*batchNodes)) // which gains on a backlog
		t.linkMu.Unlock()
	}
}

func (x *hashIndex) insert(h handle) {
	slot := uint32(h >> 32)
	for x.slot(slot).Load() != 0 {
		slot++
	}
	x.slot(slot).Store(h)
}

func (x *hashIndex) filterBits(hash bloom.Hash) (word *atomic.Uint64, mask uint64) {
	h := uint64(hash)
	return &x.filter[h&uint64(len(x.filter)-1)], 1<<(h>>58) | 1<<(h>>52&63) | 1<<(h>>46&63) | 1<<(h>>40&63)
}

func (x *hashIndex) slot(i uint32) *atomic.Uint64 { return &x.slots[uint(i)&uint(len(x.slots)-1)] }

// find returns key's node, or zero.
func (t *Table) find(key []byte, hash bloom.Hash) ref {
	index := t.index.Load()
	if word, mask := index.filterBits(hash); word.Load()&mask != mask {
		return 0
	}
	// Only the last batch may be missing from the index, so it is counted first.
	keys := int(t.keys.Load())
	for i := uint32(hash); ; i++ {
		if h := index.slot(i).Load(); h == 0 {
			break
		} else if uint32(h>>32) == uint32(hash) && bytes.Equal(t.key(ref(h)), key) {
			return ref(h)
		}
	}
	for _, node := range slices.Backward(t.nodes[(keys-1)&^(batchNodes-1) : keys]) {
		if bytes.Equal(t.key(node), key) {
			return node
		}
	}
	return 0
}
