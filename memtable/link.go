package memtable

import (
	"bytes"
	"encoding/binary"
	"math/bits"

	"github.com/varve/varve/internal/base/offheap"
)

// A linker is the state, under linkMu, for linking nodes.
type linker struct {
	lanes  [batchNodes]lane
	last   ref            // the node linked last, or zero
	before [maxHeight]ref // at each level, the last node at or before it
	shared []byte         // what all the keys start with
}

// A lane is one node to link, and its search.
type lane struct {
	node          ref
	digest        uint64
	at            ref // below the key
	level         int
	before, after [maxHeight]ref
}

func (t *Table) share(key []byte) {
	if t.shared == nil {
		t.shared = key
	}
	for !bytes.HasPrefix(key, t.shared) {
		t.shared = t.shared[:len(t.shared)-1]
	}
}

// linkTogether links at most a batch of nodes.
func (t *Table) linkTogether(nodes []ref) {
	for _, node := range nodes {
		t.share(t.key(node))
	}
	for ; len(nodes) > 0 && t.followsLast(t.key(nodes[0])); nodes = nodes[1:] {
		t.linkAfterLast(nodes[0])
	}
	if n := len(nodes) - 1; n >= 0 {
		for i, node := range nodes[:n] {
			t.lanes[i].node = node
		}
		t.searchTogether(t.lanes[:n])
		for i := range n {
			t.linkSearched(&t.lanes[i])
		}
		t.search(t.key(nodes[n]), &t.before) // in case the next keys follow it
		t.linkAfterLast(nodes[n])
	}
}

func (t *Table) followsLast(key []byte) bool {
	if t.last != 0 && bytes.Compare(t.key(t.last), key) > 0 {
		return false
	}
	next := t.next(t.before[0], 0)
	return next == 0 || bytes.Compare(key, t.key(next)) < 0
}

func (t *Table) linkAfterLast(node ref) {
	t.link(node, &t.before)
	for level := range t.heightOf(node) {
		t.before[level] = node
	}
	t.last = node
}

// linkSearched allows for the nodes linked since l's search.
func (t *Table) linkSearched(l *lane) {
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

// link works upwards, so a node that is on one level is on all below it.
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

// digest returns eight bytes of a key, from where keys can differ, as a number
// that orders keys unless it is equal.
func digest(key []byte, skip int) uint64 {
	if len(key) < 8 {
		var padded [8]byte
		copy(padded[:], key[skip:])
		return binary.BigEndian.Uint64(padded[:])
	}
	from := min(skip, len(key)-8)
	return binary.BigEndian.Uint64(key[from:]) << (8 * uint(skip-from))
}

// searchTogether takes one step in each lane in turn. A lane's next node is
// fetched while the others step, and the steps do not branch on what was loaded.
func (t *Table) searchTogether(lanes []lane) {
	var active [batchNodes]*lane
	var nexts [batchNodes]ref
	arena, skip := t.arena, len(t.shared)
	for i := range lanes {
		l := &lanes[i]
		l.digest, l.at, l.level = digest(t.key(l.node), skip), t.head, max(int(t.height.Load()), t.heightOf(l.node))-1
		active[i], nexts[i] = l, t.next(l.at, l.level)
	}
	for n := len(lanes); n > 0; {
		left := uint(0)
		for i, l := range active[:n] {
			next, level := nexts[i], l.level
			var below uint64
			if next != 0 {
				key := t.key(next)
				d := digest(key, skip)
				if _, below = bits.Sub64(d, l.digest, 0); d == l.digest && bytes.Compare(key, t.key(l.node)) < 0 {
					below = 1
				}
			}
			l.before[level], l.after[level] = l.at, next
			l.at ^= (l.at ^ next) & -ref(below)
			l.level = level + int(below) - 1
			next = t.next(l.at, max(l.level, 0))
			offheap.Prefetch(&arena[max(next.offset()-unit, 0)])
			offheap.Prefetch(&arena[next.offset()+nodeBytes+skip])
			active[left%batchNodes], nexts[left%batchNodes] = l, next
			left += 1 - uint(l.level)>>(bits.UintSize-1)
		}
		n = int(left)
	}
}
