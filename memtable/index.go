package memtable

import (
	"bytes"
	"slices"
	"sync/atomic"

	"github.com/varve/varve/bloom"
	"github.com/varve/varve/internal/offheap"
)

// Expect says that key will be added soon, so that memory can get ready.
func (t *Table) Expect(key []byte) {
	hash, slots := uint(bloom.Sum(key)), uint(len(t.index))
	offheap.Prefetch(&t.region.Bytes[8*slots+8*(hash&(slots/8-1))])
	offheap.Prefetch(&t.region.Bytes[8*(hash&(slots-1))])
}

func (t *Table) finishBatch(keys int) {
	for _, h := range t.unindexed {
		slot := uint32(h >> 32)
		for t.slot(slot).Load() != 0 {
			slot++
		}
		t.slot(slot).Store(h)
	}
	if keys == 16*batchNodes {
		t.denseHashes()
	}
	if (t.ordered || t.Scanned()) && t.linkMu.TryLock() {
		t.linkUpTo(min(keys, int(t.linked.Load())+2*batchNodes)) // which gains on a backlog
		t.linkMu.Unlock()
	}
}

func (t *Table) filterBits(hash bloom.Hash) (word *atomic.Uint64, mask uint64) {
	h := uint64(hash)
	return &t.filter[h&uint64(len(t.filter)-1)], 1<<(h>>58) | 1<<(h>>52&63) | 1<<(h>>46&63) | 1<<(h>>40&63)
}

func (t *Table) slot(i uint32) *atomic.Uint64 { return &t.index[uint(i)&uint(len(t.index)-1)] }

// find returns key's node, or zero.
func (t *Table) find(key []byte, hash bloom.Hash) ref {
	if word, mask := t.filterBits(hash); word.Load()&mask != mask {
		return 0
	}
	// Only the last batch may be missing from the index, so it is counted first.
	keys := int(t.keys.Load())
	for i := uint32(hash); ; i++ {
		if h := t.slot(i).Load(); h == 0 {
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
