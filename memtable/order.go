package memtable

import (
	"bytes"
	"slices"

	"github.com/varve/varve/internal/base/keysort"
	"github.com/varve/varve/internal/base/offheap"
)

// maxPending is the most pending nodes that a cursor merges with the skiplist, which it
// does by looking at each. It is nearly two batches, so that a writer which links each
// batch as it completes seldom leaves any linking to readers.
const maxPending = 2*batchNodes - 1

// Scanned reports whether a cursor has read t at a sequence number. A writer can
// pass that on to its next table as Options.Ordered.
func (t *Table) Scanned() bool { return t.scanned.Load() }

// pendingNodes returns the nodes that may not be in the skiplist, in no order of keys.
// If there are more than maxPending, it links them first. Every node that existed at
// the call is then in the skiplist, in the result, or in both.
func (t *Table) pendingNodes() []ref {
	keys := int(t.keys.Load())
	if keys-int(t.linked.Load()) > maxPending {
		t.linkMu.Lock()
		t.linkUpTo(keys)
		t.linkMu.Unlock()
	}
	return t.nodes[min(int(t.linked.Load()), keys):keys]
}

// linkUpTo ensures that the first n nodes are linked. It needs t.linkMu.
func (t *Table) linkUpTo(n int) {
	const fewNodes = 8 * batchNodes
	linked := int(t.linked.Load())
	// Sorting pays only for a backlog that is large, both in itself and beside the list
	// that it is merged into.
	worthSorting := n-linked > max(linked/2, fewNodes)
	if worthSorting && t.linkSorted(t.nodes[linked:n]) {
		linked = n
	}
	for ; linked < n; linked = min(linked+batchNodes, n) {
		t.linkBatch(t.nodes[linked:min(linked+batchNodes, n)])
	}
	t.linked.Store(int32(linked))
}

// linkSorted sorts nodes by key, and merges them into the skiplist in one pass of the
// finger. It sorts a copy, since cursors hold slices of Table.nodes. If there is no
// memory for the copy, it links nothing and returns false.
func (t *Table) linkSorted(nodes []ref) bool {
	const ahead = 16 // how many nodes ahead of the finger to prefetch
	if t.linkInOrder(nodes) {
		return true
	}
	region, err := offheap.New(int64(len(nodes)) * keysort.ItemBytes)
	if err != nil {
		return false
	}
	defer region.Free()
	offheap.Dense(region.Bytes)
	items := offheap.Slice[keysort.Item](region.Bytes)[:len(nodes)]
	for i, node := range nodes {
		items[i].ID = uint32(node)
	}
	keysort.Sort(items, func(id uint32) []byte { return t.key(ref(id)) })
	// A prefix of both the smallest key and the largest is a prefix of all.
	t.narrowPrefix(t.key(ref(items[0].ID)))
	t.narrowPrefix(t.key(ref(items[len(items)-1].ID)))

	t.search(t.key(ref(items[0].ID)), &t.before)
	for i, item := range items {
		if i+ahead < len(items) {
			at := ref(items[i+ahead].ID).offset()
			offheap.Prefetch(&t.arena[at-unit])
			offheap.Prefetch(&t.arena[at+nodeBytes])
		}
		t.advance(t.key(ref(item.ID)))
		t.linkAfterLast(ref(item.ID))
	}
	return true
}

// linkInOrder is the fast path for sequential keys. If nodes are sorted already and the
// finger is at the end of the skiplist, before them all, it appends them. It reports
// whether it did.
func (t *Table) linkInOrder(nodes []ref) bool {
	if !t.followsLast(t.key(nodes[0])) || t.next(t.before[0], 0) != 0 ||
		!slices.IsSortedFunc(nodes, func(a, b ref) int { return bytes.Compare(t.key(a), t.key(b)) }) {
		return false
	}
	t.narrowPrefix(t.key(nodes[0]))
	t.narrowPrefix(t.key(nodes[len(nodes)-1]))
	for _, node := range nodes {
		t.linkAfterLast(node)
	}
	return true
}

// advance moves t.before forwards to the place of a later key. It climbs only to the
// first level that need not move, and searches down from there, so a short move is
// cheap.
func (t *Table) advance(key []byte) {
	passes := func(node ref, level int) bool {
		next := t.next(node, level)
		return next != 0 && bytes.Compare(t.key(next), key) < 0
	}
	top := 0
	for top < maxHeight && passes(t.before[top], top) {
		top++
	}
	for level := top - 1; level >= 0; level-- {
		node := t.before[min(level+1, top-1)]
		for passes(node, level) {
			node = t.next(node, level)
		}
		t.before[level] = node
	}
}
