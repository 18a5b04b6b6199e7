package memtable

import (
	"bytes"
	"encoding/binary"
	"math/bits"

	"github.com/varve/varve/internal/base/offheap"
)

// This file links pending nodes a batch at a time, and order.go decides when. Everything
// here needs Table.linkMu, and runs while readers follow the links.

// A linker is what linking remembers from one batch to the next.
type linker struct {
	lanes [batchNodes]lane
	// last is the node that was linked last, or zero. before has, for each level, the
	// last node at or before it. Together they are a finger into the skiplist, which lets
	// keys that arrive in order be linked without a search. Whatever links a node in
	// another way must set both again before it is done.
	last   ref
	before [maxHeight]ref
	// commonPrefix starts every key that is linked or is being linked. Abbreviated keys
	// leave it out, so searchLanes misorders any key that narrowPrefix has not covered.
	commonPrefix []byte
}

// A lane is the search for the place of one pending node.
type lane struct {
	node        ref
	abbreviated uint64 // the node's key; see abbreviate
	at          ref    // how far the search has come; always below the key
	level       int    // negative once the search is over
	// before and after are the node's neighbours at each level, as the search saw them.
	before, after [maxHeight]ref
}

// narrowPrefix shortens commonPrefix until key starts with it.
func (t *Table) narrowPrefix(key []byte) {
	if t.commonPrefix == nil {
		t.commonPrefix = key
	}
	for !bytes.HasPrefix(key, t.commonPrefix) {
		t.commonPrefix = t.commonPrefix[:len(t.commonPrefix)-1]
	}
}

// linkBatch links at most batchNodes nodes, in three steps:
//
//  1. It links the leading nodes that belong right at the finger, with no search.
//  2. It searches for the others, except the last, side by side, and links them.
//  3. It links the last by an ordinary search. That sets the finger, which step 2 has
//     left stale, in case the next keys follow this one.
func (t *Table) linkBatch(nodes []ref) {
	for _, node := range nodes {
		t.narrowPrefix(t.key(node))
	}
	for ; len(nodes) > 0 && t.followsLast(t.key(nodes[0])); nodes = nodes[1:] {
		t.linkAfterLast(nodes[0])
	}
	if n := len(nodes) - 1; n >= 0 {
		for i, node := range nodes[:n] {
			t.lanes[i].node = node
		}
		t.searchLanes(t.lanes[:n])
		for i := range n {
			t.linkLane(&t.lanes[i])
		}
		t.search(t.key(nodes[n]), &t.before)
		t.linkAfterLast(nodes[n])
	}
}

// followsLast reports whether key belongs at the finger, between the node that was
// linked last and its successor.
func (t *Table) followsLast(key []byte) bool {
	if t.last != 0 && bytes.Compare(t.key(t.last), key) > 0 {
		return false
	}
	next := t.next(t.before[0], 0)
	return next == 0 || bytes.Compare(key, t.key(next)) < 0
}

// linkAfterLast links node right after t.before, and moves the finger to it.
func (t *Table) linkAfterLast(node ref) {
	t.link(node, &t.before)
	for level := range t.heightOf(node) {
		t.before[level] = node
	}
	t.last = node
}

// linkLane links the node of a finished search. Earlier lanes may have put nodes
// between the neighbours that the search saw, so it first steps past those that are
// smaller.
func (t *Table) linkLane(l *lane) {
	for level := range t.heightOf(l.node) {
		for {
			next := t.next(l.before[level], level)
			if next == l.after[level] || bytes.Compare(t.key(next), t.key(l.node)) > 0 {
				break
			}
			l.before[level] = next
		}
	}
	t.link(l.node, &l.before)
}

// link splices node in after the given node of each level. It works upwards, so a
// reader that finds the node on one level can descend from it, and it sets each of the
// node's own links before the store that leads readers there.
//
// The successor's back link is set last, so a cursor that moves backwards may skip the
// node until then. That is harmless: the node is either among that cursor's pending
// nodes, or newer than the cursor.
func (t *Table) link(node ref, before *[maxHeight]ref) {
	next, height := t.next(before[0], 0), t.heightOf(node)
	t.initWord(node, prevField, before[0])
	for level := range height {
		t.initWord(node, nextField(level), t.next(before[level], level))
		t.word(before[level], nextField(level)).Store(uint32(node))
	}
	if next != 0 {
		t.word(next, prevField).Store(uint32(node))
	}
	if int32(height) > t.height.Load() {
		t.height.Store(int32(height))
	}
}

// abbreviate returns the eight bytes of key that follow the first skip, padded with
// zeros, as a number. If two keys have their first skip bytes in common and their
// numbers differ, the keys are in the order of the numbers. Equal numbers decide
// nothing.
func abbreviate(key []byte, skip int) uint64 {
	if len(key) < 8 {
		var padded [8]byte
		copy(padded[:], key[skip:])
		return binary.BigEndian.Uint64(padded[:])
	}
	// If fewer than eight bytes follow, load the last eight and shift the surplus out.
	from := min(skip, len(key)-8)
	return binary.BigEndian.Uint64(key[from:]) << (8 * uint(skip-from))
}

// searchLanes runs the skiplist searches of all the lanes side by side, and fills in
// their before and after. It changes no link.
//
// One search is a chain of cache misses, each of which waits for the one before. So
// each round takes one step in every active lane, and prefetches the node that the lane
// will compare next, which arrives while the other lanes step. Whether a step goes
// right or down is unpredictable, so it is worked out by arithmetic: a mispredicted
// branch would throw away the work that was started for the following lanes.
func (t *Table) searchLanes(lanes []lane) {
	var active [batchNodes]*lane
	var nexts [batchNodes]ref // for each active lane, the node after at
	arena, skip := t.arena, len(t.commonPrefix)
	for i := range lanes {
		l := &lanes[i]
		l.abbreviated = abbreviate(t.key(l.node), skip)
		l.at = t.head
		l.level = max(int(t.height.Load()), t.heightOf(l.node)) - 1
		active[i], nexts[i] = l, t.next(l.at, l.level)
	}
	for n := len(lanes); n > 0; {
		stillActive := uint(0)
		for i, l := range active[:n] {
			next, level := nexts[i], l.level
			var below uint64 // 1 if next is below the lane's key, and otherwise 0
			if next != 0 {
				key := t.key(next)
				abbreviated := abbreviate(key, skip)
				_, below = bits.Sub64(abbreviated, l.abbreviated, 0) // The borrow is the comparison.
				if abbreviated == l.abbreviated && bytes.Compare(key, t.key(l.node)) < 0 {
					below = 1
				}
			}
			l.before[level], l.after[level] = l.at, next
			// If next is below the key, move right to it. Otherwise go down a level.
			l.at ^= (l.at ^ next) & -ref(below)
			l.level = level + int(below) - 1
			next = t.next(l.at, max(l.level, 0))
			offheap.Prefetch(&arena[max(next.offset()-unit, 0)])
			offheap.Prefetch(&arena[next.offset()+nodeBytes+skip])
			// Keep the lane for the next round, unless the sign bit of its level says
			// that it is done. The remainder only spares a bounds check.
			active[stillActive%batchNodes], nexts[stillActive%batchNodes] = l, next
			stillActive += 1 - uint(l.level)>>(bits.UintSize-1)
		}
		n = int(stillActive)
	}
}
