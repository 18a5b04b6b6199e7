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
	"encoding/binary"
	"math/bits"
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
func Sort(items []Item, key func(id uint32) []byte) { sorter(key).sort(items, 0) }

// A sorter returns the key that has an id.
type sorter func(id uint32) []byte

// sort sorts items whose keys, padded with zeros, have their first shared bytes in common.
func (key sorter) sort(items []Item, shared int) {
	const few = 4
	for len(items) > few {
		var differ uint64 // the bits in which some abbreviated keys differ
		more := false     // whether any key is longer than shared
		for i := range items {
			k := key(items[i].ID)
			k = k[min(shared, len(k)):]
			if len(k) >= 8 {
				items[i].abbreviated = binary.BigEndian.Uint64(k)
				more = true
			} else {
				var padded [8]byte
				copy(padded[:], k)
				items[i].abbreviated = binary.BigEndian.Uint64(padded[:])
				more = more || len(k) > 0
			}
			differ |= items[i].abbreviated ^ items[0].abbreviated
		}
		if !more {
			break
		}
		shared += 8
		if differ != 0 {
			radixSort(items, differ)
			key.sortTies(items, shared)
			return
		}
	}
	// The items are few, or their keys differ at most in trailing zeros.
	slices.SortFunc(items, func(a, b Item) int { return cmp.Or(bytes.Compare(key(a.ID), key(b.ID)), cmp.Compare(a.ID, b.ID)) })
}

// sortTies sorts each run of items with equal abbreviated keys by the bytes that follow.
func (key sorter) sortTies(items []Item, shared int) {
	for start, end := 0, 1; start < len(items); start, end = end, end+1 {
		for end < len(items) && items[end].abbreviated == items[start].abbreviated {
			end++
		}
		if end-start > 1 {
			key.sort(items[start:end], shared)
		}
	}
}

// radixSort sorts items in place by their abbreviated keys, which differ only in the
// bits of differ. It deals them into buckets by the eight bits from the highest of
// those down, and then sorts each bucket. A few items get an insertion sort.
func radixSort(items []Item, differ uint64) {
	const few = 32
	if len(items) <= few {
		for i := 1; i < len(items); i++ {
			item, j := items[i], i
			for ; j > 0 && items[j-1].abbreviated > item.abbreviated; j-- {
				items[j] = items[j-1]
			}
			items[j] = item
		}
		return
	}
	shift := uint(max(bits.Len64(differ)-8, 0)) & 63
	// Bucket b ends at ends[b], and next[b] is its first place that is not yet filled.
	var next, ends [256]int32
	for i := range items {
		ends[byte(items[i].abbreviated>>shift)]++
	}
	for b, sum := 0, int32(0); b < len(ends); b++ {
		next[b], sum = sum, sum+ends[b]
		ends[b] = sum
	}
	// Each swap puts one item in its bucket. Sweeping, in place of following a
	// cycle, keeps the swaps independent of each other.
	for unsorted := true; unsorted; {
		unsorted = false
		for b := range ends {
			for i := next[b]; i < ends[b]; i++ {
				to := &next[byte(items[i].abbreviated>>shift)]
				items[i], items[*to] = items[*to], items[i]
				*to++
			}
			unsorted = unsorted || next[b] < ends[b]
		}
	}
	start := int32(0)
	for _, end := range ends {
		bucket := items[start:end]
		var differ uint64
		for i := range bucket {
			differ |= bucket[i].abbreviated ^ bucket[0].abbreviated
		}
		start = end
		if differ != 0 {
			radixSort(bucket, differ)
		}
	}
}
