// Package keysort sorts many keys that lie all over memory.
//
// A comparison sort would miss the processor's cache twice for each comparison. This
// one copies eight bytes of each key next to its id, as an abbreviated key, and radix
// sorts those. Only keys that tie are visited again, for their next eight bytes, and
// the visits of one pass do not wait for each other.
package keysort

import (
	"bytes"
	"cmp"
	"slices"
)

// An Item stands for a key. The caller sets ID. An Item holds no pointer, so it may lie
// outside the Go heap.
type Item struct {
	abbreviated uint64
	ID          uint32
	_           uint32
}

// ItemBytes is the size of an Item.
const ItemBytes = 16

// Sort orders items by key, and those with equal keys by ID.
func Sort(items []Item, key func(id uint32) []byte) { SortUsing(items, nil, key) }

// SortUsing is Sort with working memory. Any part of the items that fits in scratch is
// sorted about twice as fast.
func SortUsing(items, scratch []Item, key func(id uint32) []byte) {
	s := sorter{key: key, scratch: scratch}
	s.sort(items, 0)
}

type sorter struct {
	key     func(id uint32) []byte
	scratch []Item
}

// sort sorts items whose keys, padded with zeros, have their first shared bytes in common.
func (s *sorter) sort(items []Item, shared int) {
	const few = 4
	for len(items) > few {
		shared = s.extendShared(items, shared)
		var differ uint64 // the bits in which some abbreviated keys differ
		more := false     // whether any key is longer than shared
		for i := range items {
			k := s.key(items[i].ID)
			items[i].abbreviated = Abbreviate(k, min(shared, len(k)))
			more = more || len(k) > shared
			differ |= items[i].abbreviated ^ items[0].abbreviated
		}
		if !more {
			break
		}
		shared += 8
		if differ != 0 {
			s.radixSort(items, differ)
			s.sortTies(items, shared)
			return
		}
	}
	// The items are few, or their keys differ at most in trailing zeros.
	slices.SortFunc(items, func(a, b Item) int {
		return cmp.Or(bytes.Compare(s.key(a.ID), s.key(b.ID)), cmp.Compare(a.ID, b.ID))
	})
}

// extendShared returns shared, plus the length of any further prefix that all the keys
// have. So a long prefix takes one pass, and not one for each eight bytes.
func (s *sorter) extendShared(items []Item, shared int) int {
	rest := func(item Item) []byte {
		k := s.key(item.ID)
		return k[min(shared, len(k)):]
	}
	prefix := rest(items[0])
	for i := 1; i < len(items) && len(prefix) > 0; i++ {
		if k := rest(items[i]); !bytes.HasPrefix(k, prefix) {
			prefix = prefix[:SharedPrefix(prefix, k)]
		}
	}
	return shared + len(prefix)
}

// sortTies sorts each run of items with equal abbreviated keys by the bytes that follow.
func (s *sorter) sortTies(items []Item, shared int) {
	for start, end := 0, 1; start < len(items); start, end = end, end+1 {
		for end < len(items) && items[end].abbreviated == items[start].abbreviated {
			end++
		}
		if end-start > 1 {
			s.sort(items[start:end], shared)
		}
	}
}
