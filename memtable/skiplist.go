package memtable

import (
	"bytes"
	"math/bits"
	"sync/atomic"
)

// A skiplist orders the newest nodes of a table that is being scanned. The writer links
// each one as it is added, so a cursor finds it in order at once, with nothing to sort.
//
// It has one writer, and any number of readers who take no lock. An element is complete
// before the atomic store that lets a reader reach it, and nothing is ever removed.
//
// A search of a large skiplist is a chain of cache misses. So a list takes only listNodes
// nodes, which stay in the processor's cache, and then becomes a run.
type skiplist struct {
	table *Table
	// words holds the elements. Each is its node's ref, and then its tower of links:
	//
	//	node, next[0], next[1] ...
	words []atomic.Uint32

	// Only the writer uses these.
	nodes, usedWords int
}

// An element is an index into skiplist.words. The head, which has no node, is at zero.
// Nothing links to the head, so zero also stands for the end of the list.
type element uint32

const (
	listNodes = 1024
	maxHeight = 6
	// listWords allows for a node and two links in each element, where the average is a
	// third over one link.
	listWords = 1 + maxHeight + 3*listNodes
)

func newSkiplist(t *Table) *skiplist {
	return &skiplist{table: t, words: make([]atomic.Uint32, listWords), usedWords: 1 + maxHeight}
}

// node returns the node of an element. That of the head, and so of the end, is zero.
func (l *skiplist) node(e element) ref { return ref(l.words[e].Load()) }

func (l *skiplist) link(e element, level int) *atomic.Uint32 { return &l.words[int(e)+1+level] }

func (l *skiplist) next(e element, level int) element { return element(l.link(e, level).Load()) }

// isFull reports whether the list must take no more nodes.
func (l *skiplist) isFull() bool {
	return l.nodes == listNodes || l.usedWords+1+maxHeight > len(l.words)
}

// search fills before with the last element below key at each level, or the head. It
// returns the element that it saw after the lowest of them.
func (l *skiplist) search(key []byte, before *[maxHeight]element) (after element) {
	var at element
	for level := maxHeight - 1; level >= 0; level-- {
		// The element that ended the level above needs no second comparison.
		bound := after
		for {
			after = l.next(at, level)
			if after == bound || bytes.Compare(l.table.key(l.node(after)), key) >= 0 {
				break
			}
			at = after
		}
		before[level] = at
	}
	return after
}

// seekGE returns the first element at or after key, or zero.
func (l *skiplist) seekGE(key []byte) element {
	var before [maxHeight]element
	return l.search(key, &before)
}

// seekLT returns the last element before key, or zero.
func (l *skiplist) seekLT(key []byte) element {
	var before [maxHeight]element
	l.search(key, &before)
	return before[0]
}

// last returns the last element, or zero.
func (l *skiplist) last() (at element) {
	for level := maxHeight - 1; level >= 0; level-- {
		for next := l.next(at, level); next != 0; next = l.next(at, level) {
			at = next
		}
	}
	return at
}

// insert links a node whose key is new. One element in four rises to each next level, as
// random decides. It works upwards, so a reader that finds the element on one level can
// descend from it.
func (l *skiplist) insert(node ref, random uint64) {
	var before [maxHeight]element
	l.search(l.table.key(node), &before)
	height := min(1+bits.LeadingZeros64(random)/2, maxHeight)
	e := element(l.usedWords)
	l.usedWords += 1 + height
	l.nodes++
	l.words[e].Store(uint32(node))
	for level := range height {
		l.link(e, level).Store(uint32(l.next(before[level], level)))
		l.link(before[level], level).Store(uint32(e))
	}
}

// appendNodes appends to dst, in order, the nodes in [start, end). A nil end is unbounded.
func (l *skiplist) appendNodes(dst []ref, start, end []byte) []ref {
	for e := l.seekGE(start); e != 0; e = l.next(e, 0) {
		node := l.node(e)
		if end != nil && bytes.Compare(l.table.key(node), end) >= 0 {
			break
		}
		dst = append(dst, node)
	}
	return dst
}
