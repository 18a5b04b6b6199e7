// Package deadranges remembers ranges of keys in which a scan found nothing live,
// so that later scans can jump them. Without it, a queue would pass all its earlier
// pops to reach its head.
//
// A Set is what readers consult. A Keeper maintains the set of a whole store, which
// its writer cuts wherever it puts a key. A Private is the set of one snapshot,
// transaction or iterator, whose view of the store may differ from the present.
package deadranges

import (
	"bytes"
	"math/rand/v2"
	"sync/atomic"
)

// A Range is the keys in [Start, End), none of which is live from the time
// DeadFrom on. Its exported fields never change.
type Range struct {
	Start, End []byte
	DeadFrom   int64

	// weight is about how many entries a scan saves by jumping the range.
	weight int64
	// A range that is only watched is not known to be dead, and readers do not see
	// it. What is known is that no key has been put in it since watchedSince.
	watched      bool
	watchedSince uint64
	// unused is set by Keeper.Age, and cleared by a reader that jumps the range.
	unused atomic.Bool
}

// part returns a range like r with other bounds.
func (r *Range) part(start, end []byte, weight int64) *Range {
	return &Range{Start: start, End: end, DeadFrom: r.DeadFrom, weight: weight, watched: r.watched, watchedSince: r.watchedSince}
}

func (r *Range) empty() bool { return bytes.Compare(r.Start, r.End) >= 0 }

// bytes returns about how much memory r takes in a set.
func (r *Range) bytes() int64 {
	const overheadBytes = 160
	return overheadBytes + int64(len(r.Start)+len(r.End))
}

// A Set is disjoint ranges. It never changes, so readers need no lock. The nil Set
// is empty.
type Set struct {
	validFrom uint64
	root      *node
}

// ValidAt reports whether s is true for a reader at seq, which must have been read
// before s was. A set may be too new for a reader, but it is never too old: a put
// leaves the set before it becomes visible.
func (s *Set) ValidAt(seq uint64) bool { return s == nil || s.validFrom <= seq }

// Find returns the range that is dead around key at a time, or nil.
func (s *Set) Find(key []byte, now int64) *Range {
	if s == nil {
		return nil
	}
	r := s.root.find(key)
	if r == nil || r.watched || now < r.DeadFrom {
		return nil
	}
	if r.unused.Load() {
		r.unused.Store(false)
	}
	return r
}

func (s *Set) tree() *node {
	if s == nil {
		return nil
	}
	return s.root
}

// newSet returns nil for an empty tree, which makes the checks of readers and
// writers as cheap as they can be.
func newSet(validFrom uint64, root *node) *Set {
	if root == nil {
		return nil
	}
	return &Set{validFrom: validFrom, root: root}
}

// A node is the root of a persistent treap: a search tree by key, and a heap by a
// random priority, which keeps it balanced. A change copies one path, so an old
// snapshot's set shares most of its memory with the newer ones. Nil is empty.
type node struct {
	*Range
	priority    uint32
	left, right *node
	// The sums over the whole subtree:
	sumBytes, sumWeight int64
}

func newNode(r *Range, priority uint32, left, right *node) *node {
	return &node{
		Range: r, priority: priority, left: left, right: right,
		sumBytes:  r.bytes() + left.totalBytes() + right.totalBytes(),
		sumWeight: r.weight + left.totalWeight() + right.totalWeight(),
	}
}

func (n *node) totalBytes() int64 {
	if n == nil {
		return 0
	}
	return n.sumBytes
}

func (n *node) totalWeight() int64 {
	if n == nil {
		return 0
	}
	return n.sumWeight
}

// find returns the range that holds key, or nil.
func (n *node) find(key []byte) *Range {
	for n != nil {
		switch {
		case bytes.Compare(key, n.End) >= 0:
			n = n.right
		case bytes.Compare(key, n.Start) < 0:
			n = n.left
		default:
			return n.Range
		}
	}
	return nil
}

// split returns the leading ranges for which isLeft is true, and the others.
func (n *node) split(isLeft func(*Range) bool) (left, right *node) {
	if n == nil {
		return nil, nil
	}
	if isLeft(n.Range) {
		left, right = n.right.split(isLeft)
		return newNode(n.Range, n.priority, n.left, left), right
	}
	left, right = n.left.split(isLeft)
	return left, newNode(n.Range, n.priority, right, n.right)
}

// join undoes split.
func join(left, right *node) *node {
	switch {
	case left == nil:
		return right
	case right == nil:
		return left
	case left.priority > right.priority:
		return newNode(left.Range, left.priority, left.left, join(left.right, right))
	default:
		return newNode(right.Range, right.priority, join(left, right.left), right.right)
	}
}

// appendTo appends the ranges in order.
func (n *node) appendTo(ranges []*Range) []*Range {
	if n == nil {
		return ranges
	}
	return n.right.appendTo(append(n.left.appendTo(ranges), n.Range))
}

// filter returns the tree of the ranges for which keep is true.
func (n *node) filter(keep func(*Range) bool) *node {
	if n == nil {
		return nil
	}
	left, right := n.left.filter(keep), n.right.filter(keep)
	switch {
	case !keep(n.Range):
		return join(left, right)
	case left == n.left && right == n.right:
		return n
	default:
		return newNode(n.Range, n.priority, left, right)
	}
}

// replace gives change the ranges that overlap or touch [start, end], in order, and
// returns a tree that has its result in their place.
func (n *node) replace(start, end []byte, change func([]*Range) []*Range) *node {
	before, rest := n.split(func(r *Range) bool { return bytes.Compare(r.End, start) < 0 })
	touching, after := rest.split(func(r *Range) bool { return bytes.Compare(r.Start, end) <= 0 })
	var changed *node
	for _, r := range change(touching.appendTo(nil)) {
		changed = join(changed, newNode(r, rand.Uint32(), nil, nil))
	}
	return join(join(before, changed), after)
}
