// Package spans holds range deletes (range tombstones) in memory, and applies them to
// scans.
package spans

import (
	"bytes"
	"math/bits"
	"math/rand/v2"
	"sync/atomic"

	"github.com/varve/varve/kv"
)

const maxHeight = 12

// These are the approximate sizes on the heap that List.Bytes adds up.
const (
	spanBytes = 64
	markBytes = 32
	nodeBytes = 48
	linkBytes = 16
)

// A List is a kv.Coverer with one writer and lock-free readers. The zero List is empty.
//
// It is an interval skiplist. Its nodes are the bounds of the spans, and each link
// stands for the keys from its node up to the next. A span leaves a mark on the few
// links, as high as possible, that together make up its range. The spans over a key are
// then the marks on the one link of each level that passes over the key. So adding a
// span and asking about a key both take logarithmic time, however the spans overlap.
//
// When a new bound splits a link, both halves keep its marks. A reader that misses the
// split may take the first half for the whole. It then sees only marks that hold for
// both halves, or that are above its sequence number.
type List struct {
	head  atomic.Pointer[node] // at the empty key
	bytes int64
}

type node struct {
	key   []byte
	links []link
}

type link struct {
	next  atomic.Pointer[node]
	marks atomic.Pointer[mark] // newest first
}

// A mark says that a span covers all of a link. A link's marks form a chain, which
// never changes, so two links can share one.
type mark struct {
	*kv.Span
	older *mark
	// jump leads further back. Its lengths are those of a skew-binary number, which
	// lets an old reader pass any number of newer marks in logarithmic time.
	jump  *mark
	depth int // the number of older marks
}

func newMark(s *kv.Span, older *mark) *mark {
	m := &mark{Span: s, older: older, jump: older}
	if older != nil {
		m.depth = older.depth + 1
		// Two jumps of equal length in a row are covered by one.
		if j := older.jump; j != nil && j.jump != nil && older.depth-j.depth == j.depth-j.jump.depth {
			m.jump = j.jump
		}
	}
	return m
}

// at returns the newest mark, from m on, that is not above seq, or nil.
func (m *mark) at(seq uint64) *mark {
	for m != nil && m.Seq > seq {
		if m.jump != nil && m.jump.Seq > seq {
			m = m.jump
		} else {
			m = m.older
		}
	}
	return m
}

// Empty reports whether nothing has been added.
func (l *List) Empty() bool { return l.head.Load() == nil }

// Bytes returns about how much memory l holds. It is for the writer.
func (l *List) Bytes() int64 { return l.bytes }

// Add copies in a span that is not empty, and is newer than the others.
func (l *List) Add(s kv.Span) {
	if l.Empty() {
		l.head.Store(&node{links: make([]link, maxHeight)})
	}
	var last *node
	if s.End != nil {
		last = l.insert(s.End)
		s.End = last.key
	}
	n := l.insert(s.Start)
	s.Start = n.key
	l.bytes += spanBytes
	// Walk from the start to the end, marking at each node the highest link that does not
	// overshoot. A span with no end has a nil last, which no link overshoots.
	for n != last {
		level := len(n.links) - 1
		for ; last != nil && level > 0; level-- {
			if next := n.links[level].next.Load(); next != nil && bytes.Compare(next.key, last.key) <= 0 {
				break
			}
		}
		link := &n.links[level]
		link.marks.Store(newMark(&s, link.marks.Load()))
		l.bytes += markBytes
		n = link.next.Load()
	}
}

// insert returns the node for a bound, which it adds if need be.
func (l *List) insert(key []byte) *node {
	var before [maxHeight]*link
	n := l.head.Load()
	for level := maxHeight - 1; level >= 0; level-- {
		n, _ = n.advance(level, key)
		before[level] = &n.links[level]
	}
	if bytes.Equal(n.key, key) {
		return n
	}
	height := min(1+bits.LeadingZeros32(rand.Uint32())/2, maxHeight) // One node in four rises a level.
	n = &node{key: bytes.Clone(key), links: make([]link, height)}
	// All the node's links have their marks before a reader can reach it on any level.
	for level := range n.links {
		n.links[level].next.Store(before[level].next.Load())
		n.links[level].marks.Store(before[level].marks.Load())
	}
	for level := range n.links {
		before[level].next.Store(n)
	}
	l.bytes += int64(nodeBytes + len(key) + linkBytes*len(n.links))
	return n
}

// advance returns the ends of the link, at a level, that passes over key.
func (n *node) advance(level int, key []byte) (from, to *node) {
	for {
		next := n.links[level].next.Load()
		if next == nil || bytes.Compare(next.key, key) > 0 {
			return n, next
		}
		n = next
	}
}

// Cover implements kv.Coverer. Its slices never change.
func (l *List) Cover(key []byte, seq uint64) (c kv.Cover, _ error) {
	n := l.head.Load()
	if n == nil {
		return c, nil
	}
	var next *node
	for level := maxHeight - 1; level >= 0; level-- {
		n, next = n.advance(level, key)
		if m := n.links[level].marks.Load().at(seq); m != nil && m.Seq > c.Seq {
			c.Span = *m.Span
		}
	}
	c.Since = n.key
	if next != nil {
		c.Until = next.key
	}
	return c, nil
}
