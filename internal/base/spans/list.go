// Package spans holds range deletes in memory, and applies them to scans.
package spans

import (
	"bytes"
	"math/bits"
	"math/rand/v2"
	"sync/atomic"

	"github.com/varve/varve/kv"
)

const maxHeight = 12

// A List is a kv.Coverer with one writer and lock-free readers. The zero List
// is empty.
//
// It is a skiplist of the spans' bounds. A span marks the few links that tile
// it, so adding one and asking about a key both take logarithmic time, however
// the spans overlap. A link that a new bound splits leaves its marks on both
// halves. A reader that misses the split still sees only marks that are true,
// or too new for it.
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

type mark struct {
	*kv.Span
	older *mark
	// A jump leads further back, by lengths that let an old reader pass any number
	// of newer marks in logarithmic time.
	jump  *mark
	depth int
}

func newMark(s *kv.Span, older *mark) *mark {
	m := &mark{Span: s, older: older, jump: older}
	if older != nil {
		m.depth = older.depth + 1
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
	for l.bytes += 64; n != last; l.bytes += 32 {
		level := len(n.links) - 1
		for ; last != nil && level > 0; level-- {
			if next := n.links[level].next.Load(); next != nil && bytes.Compare(next.key, last.key) <= 0 {
				break
			}
		}
		link := &n.links[level]
		link.marks.Store(newMark(&s, link.marks.Load()))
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
	n = &node{key: bytes.Clone(key), links: make([]link, min(1+bits.LeadingZeros32(rand.Uint32())/2, maxHeight))}
	for level := range n.links {
		n.links[level].next.Store(before[level].next.Load())
		n.links[level].marks.Store(before[level].marks.Load())
	}
	for level := range n.links {
		before[level].next.Store(n)
	}
	l.bytes += int64(48 + len(key) + 16*len(n.links))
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
	if c.Since = n.key; next != nil {
		c.Until = next.key
	}
	return c, nil
}
