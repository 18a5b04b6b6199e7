// Package merge is the merging iterator: it joins sorted cursors into one.
package merge

import (
	"bytes"

	"github.com/varve/varve/kv"
)

// A Cursor is a kv.Cursor over the entries of its children.
//
// Reading at a sequence number, each child yields one version of a key, and the
// earliest child that has the key hides the others. With kv.AllVersions every
// entry comes through, in order, and the order of the children does not matter.
//
// The first error from a child ends the cursor for good: going on without that
// child would show what it hides.
type Cursor struct {
	children    []kv.Cursor
	allVersions bool
	// live holds the children that are on an entry, sorted in the direction of
	// travel. There are few, and the first often stays first, which makes this
	// cheaper than a heap.
	live     []position
	spare    []position // the buffer in which Skip rebuilds live
	backward bool
	turnKey  []byte // the key to seek when the direction changes
	err      error
}

// A position is a child, by its index, and the entry that it is on. A nil entry means
// that the child is exhausted or has failed.
type position struct {
	entry *kv.Entry
	child int
}

// Reset makes c a cursor over children, which read at seq.
func (c *Cursor) Reset(children []kv.Cursor, seq uint64) {
	clear(c.live[:cap(c.live)])
	clear(c.spare[:cap(c.spare)])
	*c = Cursor{children: children, allVersions: seq == kv.AllVersions, live: c.live[:0], spare: c.spare, turnKey: c.turnKey}
}

// Child returns the index of the child that the current entry comes from.
func (c *Cursor) Child() int { return c.live[0].child }

// Backward reports whether the last move was toward smaller keys.
func (c *Cursor) Backward() bool { return c.backward }

// Err returns the error that ended the cursor, if one did.
func (c *Cursor) Err() error { return c.err }

// SeekGE moves to the first entry at or after key.
func (c *Cursor) SeekGE(key []byte) *kv.Entry {
	return c.seek(false, func(child kv.Cursor) *kv.Entry { return child.SeekGE(key) })
}

// SeekLT moves to the last entry before key.
func (c *Cursor) SeekLT(key []byte) *kv.Entry {
	return c.seek(true, func(child kv.Cursor) *kv.Entry { return child.SeekLT(key) })
}

// Last moves to the last entry.
func (c *Cursor) Last() *kv.Entry { return c.seek(true, kv.Cursor.Last) }

// seek positions every child with move, and rebuilds c.live.
func (c *Cursor) seek(backward bool, move func(kv.Cursor) *kv.Entry) *kv.Entry {
	c.live, c.backward = c.live[:0], backward
	for i := 0; i < len(c.children) && c.err == nil; i++ {
		c.insert(position{move(c.children[i]), i})
	}
	return c.current()
}

// insert adds a child that is not in c.live.
func (c *Cursor) insert(p position) {
	c.live = append(c.live, position{})
	copy(c.live[1:], c.live)
	c.place(p)
}

// Skip moves the children from index first on past the keys in [start, end), in the
// direction of travel, and returns the entry that is then current. The caller must know
// that those children have nothing visible there, as when a range delete of an earlier
// child covers the keys. A nil end is unbounded.
func (c *Cursor) Skip(first int, start, end []byte) *kv.Entry {
	was := c.live
	c.live, c.spare = c.spare[:0], was
	for i := 0; i < len(was) && c.err == nil; i++ {
		switch p := &was[i]; {
		case p.child < first || bytes.Compare(p.entry.Key, start) < 0 || !kv.Below(p.entry.Key, end):
			// The child is not affected, and stays where it is.
		case c.backward:
			p.entry = c.children[p.child].SeekLT(start)
		case end == nil:
			// The child has nothing more to show.
			continue
		default:
			p.entry = c.children[p.child].SeekGE(end)
		}
		c.insert(was[i])
	}
	return c.current()
}

// Next moves to the next entry.
func (c *Cursor) Next() *kv.Entry {
	if c.backward {
		// The key with a zero byte added is the next possible key.
		c.turnKey = append(append(c.turnKey[:0], c.live[0].entry.Key...), 0)
		return c.SeekGE(c.turnKey)
	}
	child := c.live[0].child
	c.place(position{c.children[child].Next(), child})
	return c.current()
}

// Prev moves to the entry before.
func (c *Cursor) Prev() *kv.Entry {
	if !c.backward {
		c.turnKey = append(c.turnKey[:0], c.live[0].entry.Key...)
		return c.SeekLT(c.turnKey)
	}
	child := c.live[0].child
	c.place(position{c.children[child].Prev(), child})
	return c.current()
}

// RunnerUp returns the nearest entry of the other children, or nil.
func (c *Cursor) RunnerUp() *kv.Entry {
	if len(c.live) < 2 {
		return nil
	}
	return c.live[1].entry
}

// Shifted tells c that the caller has itself moved the current child to e. The entry
// must still come before RunnerUp, so that the order of the children is unchanged.
func (c *Cursor) Shifted(e *kv.Entry) { c.live[0].entry = e }

func (c *Cursor) current() *kv.Entry {
	if len(c.live) == 0 {
		return nil
	}
	return c.live[0].entry
}

// place sorts p into c.live, whose first element is vacant. It is one pass of an
// insertion sort: each child that comes before p moves up into the vacancy. On the way
// it moves on any child whose entry is hidden by another of the same key. If p, or a
// child that takes its place, has no entry, that child is dropped.
func (c *Cursor) place(p position) {
	live, vacant := c.live, 0
	if len(live) > fewChildren && p.entry != nil {
		vacant = c.slide(p.entry.Key)
	}
	for p.entry != nil {
		if vacant+1 == len(live) {
			live[vacant] = p
			return
		}
		other := &live[vacant+1]
		order := bytes.Compare(p.entry.Key, other.entry.Key)
		if order == 0 && !c.allVersions {
			// One of the two is hidden. The other stays, and p becomes the hidden one's
			// next position.
			leavesPlaceholder := IsPlaceholder(p.entry) || IsPlaceholder(other.entry)
			p = c.passHidden(p, other)
			if leavesPlaceholder || p.entry != nil && IsPlaceholder(p.entry) {
				continue // The child that moved may still be on the same key.
			}
		} else if order == 0 && precedes(p.entry, other.entry) || order != 0 && (order < 0) != c.backward {
			// p comes first, as the newer version of one key or as the nearer key.
			live[vacant] = p
			return
		}
		// The other child comes first.
		live[vacant] = *other
		vacant++
	}
	c.live = append(live[:vacant], live[vacant+1:]...)
	c.err = c.children[p.child].Err()
	if c.err != nil {
		c.live = live[:0]
	}
}

// fewChildren is the most children that place passes one by one. With more, it starts
// with a binary search.
const fewChildren = 8

// slide moves the children that come strictly before key up by one, into the vacant
// first element of c.live, and returns their number. Its binary search probes the first
// child first, since the child that has just moved often stays in front.
func (c *Cursor) slide(key []byte) int {
	rest := c.live[1:]
	low, high := 0, len(rest)
	for mid := 0; low < high; mid = (low + high) / 2 {
		if order := bytes.Compare(rest[mid].entry.Key, key); order != 0 && (order < 0) != c.backward {
			low = mid + 1
		} else {
			high = mid
		}
	}
	return copy(c.live, rest[:low])
}

// passHidden takes two children that are on one key. It leaves the newer one in
// other, and returns the older one, moved on. A placeholder hides nothing, so it
// counts as the older.
func (c *Cursor) passHidden(p position, other *position) position {
	if !IsPlaceholder(p.entry) && (p.child < other.child || IsPlaceholder(other.entry)) {
		p, *other = *other, p
	}
	if c.backward {
		return position{c.children[p.child].Prev(), p.child}
	}
	return position{c.children[p.child].Next(), p.child}
}

// precedes reports whether version a of a key comes before version b. The newer comes
// first. If both are copies of one write and one is a tombstone, that one comes second,
// because it only stands for a value that was lost.
func precedes(a, b *kv.Entry) bool { return a.Seq > b.Seq || a.Seq == b.Seq && a.Kind != kv.Delete }
