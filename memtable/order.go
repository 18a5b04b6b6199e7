package memtable

import (
	"bytes"
	"slices"

	"github.com/varve/varve/internal/base/keysort"
	"github.com/varve/varve/internal/base/offheap"
)

// maxLoose is the most nodes that a cursor follows outside the skiplist.
const maxLoose = 2*batchNodes - 1

// Scanned reports whether a cursor has read t at a sequence number. A writer can
// pass that on to its next table as Options.Ordered.
func (t *Table) Scanned() bool { return t.scanned.Load() }

// loose returns the nodes that may not be linked yet, once they are few.
func (t *Table) loose() []ref {
	keys := int(t.keys.Load())
	if keys-int(t.linked.Load()) > maxLoose {
		t.linkMu.Lock()
		t.linkUpTo(keys)
		t.linkMu.Unlock()
	}
	return t.nodes[min(int(t.linked.Load()), keys):keys]
}

// linkUpTo links the first n nodes. It needs t.linkMu.
func (t *Table) linkUpTo(n int) {
	linked := int(t.linked.Load())
	if backlog := n - linked; backlog > max(linked/2, 8*batchNodes) && t.linkSorted(t.nodes[linked:n]) {
		linked = n
	}
	for ; linked < n; linked = min(linked+batchNodes, n) {
		t.linkTogether(t.nodes[linked:min(linked+batchNodes, n)])
	}
	t.linked.Store(int32(linked))
}

// linkSorted links many nodes in one pass, and reports whether there was the
// memory to sort them.
func (t *Table) linkSorted(nodes []ref) bool {
	const ahead = 16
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
	t.share(t.key(ref(items[0].ID)))
	t.share(t.key(ref(items[len(items)-1].ID)))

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

// linkInOrder links nodes if they all came in order, after the linked ones.
func (t *Table) linkInOrder(nodes []ref) bool {
	if !t.followsLast(t.key(nodes[0])) || t.next(t.before[0], 0) != 0 ||
		!slices.IsSortedFunc(nodes, func(a, b ref) int { return bytes.Compare(t.key(a), t.key(b)) }) {
		return false
	}
	t.share(t.key(nodes[0]))
	t.share(t.key(nodes[len(nodes)-1]))
	for _, node := range nodes {
		t.linkAfterLast(node)
	}
	return true
}

// advance moves t.before on to the place of a later key.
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
