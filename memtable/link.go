package memtable

import (
	"bytes"
	"encoding/binary"
	"math/bits"
)

// A linker is the writer's state for linking pending nodes.
type linker struct {
	lanes  [maxPending]lane
	last   ref            // the node linked last, or zero
	before [maxHeight]ref // at each level, the last node at or before it
	shared []byte         // what all the keys start with
	sink   byte           // of loads made only to warm the cache
}

// A lane is one pending node, and its search.
type lane struct {
	node          ref
	height        int
	digest        uint64
	at            ref // below the key
	level         int
	before, after [maxHeight]ref
}

// linkPending empties a full pending list into the skiplist and the index.
func (t *Table) linkPending() {
	for i := range t.pending {
		t.sink += byte(t.slot(uint32(t.pending[i].Load() >> 32)).Load())
		key := t.key(t.lanes[i].node)
		if t.shared == nil {
			t.shared = key
		}
		for !bytes.HasPrefix(key, t.shared) {
			t.shared = t.shared[:len(t.shared)-1]
		}
	}
	lanes := t.lanes[:]
	for ; len(lanes) > 0 && t.followsLast(t.key(lanes[0].node)); lanes = lanes[1:] {
		t.linkAfterLast(&lanes[0])
	}
	if n := len(lanes) - 1; n >= 0 {
		t.searchTogether(lanes[:n])
		for i := range lanes[:n] {
			t.linkSearched(&lanes[i])
		}
		t.search(t.key(lanes[n].node), &t.before) // in case the next keys follow it
		t.linkAfterLast(&lanes[n])
	}
	for i := range t.pending {
		h := t.pending[i].Load()
		slot := uint32(h >> 32)
		for t.slot(slot).Load() != 0 {
			slot++
		}
		t.slot(slot).Store(h)
	}
	for i := range t.pending {
		t.pending[i].Store(0)
	}
	if t.keys == 2*maxPending {
		t.denseHashes()
	}
}

func (t *Table) followsLast(key []byte) bool {
	if t.last != 0 && bytes.Compare(t.key(t.last), key) > 0 {
		return false
	}
	next := t.next(t.before[0], 0)
	return next == 0 || bytes.Compare(key, t.key(next)) < 0
}

func (t *Table) linkAfterLast(l *lane) {
	t.link(l, &t.before)
	for level := range l.height {
		t.before[level] = l.node
	}
	t.last = l.node
}

// linkSearched allows for the nodes linked since l's search.
func (t *Table) linkSearched(l *lane) {
	for level := range l.height {
		for {
			next := t.next(l.before[level], level)
			if next == l.after[level] || bytes.Compare(t.key(next), t.key(l.node)) > 0 {
				break
			}
			l.before[level] = next
		}
	}
	t.link(l, &l.before)
}

// link works upwards, so a node that is on one level is on all below it.
func (t *Table) link(l *lane, before *[maxHeight]ref) {
	next := t.next(before[0], 0)
	t.initWord(l.node, prevField, before[0])
	for level := range l.height {
		t.initWord(l.node, nextField(level), t.next(before[level], level))
		t.word(before[level], nextField(level)).Store(uint32(l.node))
	}
	if next != 0 {
		t.word(next, prevField).Store(uint32(l.node))
	}
	if int32(l.height) > t.height.Load() {
		t.height.Store(int32(l.height))
	}
}

// digest returns eight bytes of a node's key, from where keys can differ, as a
// number that orders keys unless it is equal. The arena has versions after its
// last node, so the load is in bounds.
func digest(arena []byte, node ref, skip int) uint64 {
	b := arena[node.offset():]
	n := min(uint(binary.LittleEndian.Uint32(b))-uint(skip), 8)
	return binary.BigEndian.Uint64(b[nodeBytes+skip:]) &^ (^uint64(0) >> (8 * n))
}

// searchTogether takes one step in each lane in turn. The loads that may miss
// have a loop to themselves, so the processor has them all under way at once,
// and the steps do not branch on what was loaded.
func (t *Table) searchTogether(lanes []lane) {
	var active [maxPending]*lane
	var nexts [maxPending]ref
	arena, skip := t.arena, len(t.shared)
	for i := range lanes {
		l := &lanes[i]
		l.digest, l.at, l.level = digest(arena, l.node, skip), t.head, max(int(t.height.Load()), l.height)-1
		active[i], nexts[i] = l, t.next(l.at, l.level)
	}
	for n := len(lanes); n > 0; {
		var sink byte
		for _, next := range nexts[:n] {
			sink += arena[max(next.offset()-unit, 0)] + arena[next.offset()+nodeBytes+skip+7]
		}
		left := uint(0)
		for i, l := range active[:n] {
			next, level := nexts[i], l.level
			var below uint64
			if next != 0 {
				d := digest(arena, next, skip)
				if _, below = bits.Sub64(d, l.digest, 0); d == l.digest && bytes.Compare(t.key(next), t.key(l.node)) < 0 {
					below = 1
				}
			}
			l.before[level], l.after[level] = l.at, next
			l.at ^= (l.at ^ next) & -ref(below)
			l.level = level + int(below) - 1
		}
		for i, l := range active[:n] {
			nexts[i] = ref(binary.NativeEndian.Uint32(arena[l.at.offset()+nextField(l.level):]))
		}
		for i, l := range active[:n] {
			active[left%maxPending], nexts[left%maxPending] = l, nexts[i]
			left += 1 - uint(l.level)>>(bits.UintSize-1)
		}
		n, t.sink = int(left), sink
	}
}
