package memtable

import (
	"bytes"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/varve/varve/bloom"
)

// This file is the fast path for keys that arrive in order. A key above all the others
// must be new, so the writer has no need to look it up, and leaves it out of the hash
// index. That spares it a hash and two cache misses.

// A backlog is the nodes that were left out of the hash index: Table.nodes[start:end].
// They are sorted, so a lookup can find them by a binary search. Each lookup that has to
// do so also indexes some of them, so a table that is being read soon has no backlog.
//
// A table has at most one backlog in its life, and only once it has its full index.
type backlog struct {
	start atomic.Int32 // raised only after the nodes below it are in the index
	end   atomic.Int32 // allNodes while the writer is adding to the backlog

	firstStart int32      // what start was at first, or zero; only the writer uses it
	indexing   sync.Mutex // held by whoever is raising start
}

// minAscending is how many keys must have come in order before a backlog starts.
const minAscending = 4 * batchNodes

// backlogStep is how many nodes one lookup moves from the backlog to the index.
const backlogStep = 128

func (b *backlog) isGrowing() bool { return b.end.Load() == allNodes }

// continuesAscent reports whether all the table's n keys came in order, and key is above them.
func (t *Table) continuesAscent(key []byte, n int) bool {
	return t.ascending.Load() == allNodes && (n == 0 || bytes.Compare(key, t.key(t.nodes[n-1])) > 0)
}

// steerBacklog starts the backlog when keys have been coming in order, and ends it when
// lookups turn out to need the index. The writer calls it after it has indexed a batch.
func (t *Table) steerBacklog(keys int) {
	b := &t.backlog
	switch {
	case b.isGrowing() && b.start.Load() != b.firstStart:
		b.end.Store(int32(keys))
	case b.firstStart == 0 && keys >= minAscending && t.ascending.Load() == allNodes && t.index.Load() == &t.fullIndex:
		b.firstStart = int32(keys)
		b.start.Store(int32(keys))
		b.end.Store(allNodes)
	}
}

// backlogNodes returns the nodes of a backlog whose start was loaded earlier.
func (t *Table) backlogNodes(start int) []ref {
	// The count is loaded before the end. In the other order, the writer could end the
	// backlog and add a key out of order in between, and the result would take that in.
	keys := t.keys.Load()
	end := min(keys, t.backlog.end.Load())
	return t.nodes[start:max(start, int(end))]
}

// searchBacklog returns key's node if it is in the backlog that began at start, or zero.
func (t *Table) searchBacklog(key []byte, start int) ref {
	nodes := t.backlogNodes(start)
	if len(nodes) == 0 || bytes.Compare(key, t.key(nodes[0])) < 0 || bytes.Compare(key, t.key(nodes[len(nodes)-1])) > 0 {
		return 0
	}
	t.indexSomeBacklog()
	i, found := slices.BinarySearchFunc(nodes, key, func(node ref, key []byte) int { return bytes.Compare(t.key(node), key) })
	if !found {
		return 0
	}
	return nodes[i]
}

// indexSomeBacklog moves a few nodes from the backlog to the index, unless another
// goroutine is doing so.
func (t *Table) indexSomeBacklog() {
	b := &t.backlog
	if !b.indexing.TryLock() {
		return
	}
	defer b.indexing.Unlock()
	start := int(b.start.Load())
	nodes := t.backlogNodes(start)
	nodes = nodes[:min(len(nodes), backlogStep)]

	var hashes [backlogStep]bloom.Hash
	for i, node := range nodes {
		hashes[i] = bloom.Sum(t.key(node))
		t.fullIndex.prefetch(hashes[i])
	}
	for i, node := range nodes {
		t.fullIndex.add(hashes[i], node)
	}
	b.start.Store(int32(start + len(nodes)))
}
