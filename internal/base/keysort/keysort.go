// Package keysort sorts many keys that lie all over memory.
//
// It is a radix sort on eight bytes of each key at a time, kept beside the key's
// id, so a key is seldom visited and those visits do not wait for each other.
package keysort

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"math/bits"
	"slices"
)

// An Item stands for a key.
type Item struct {
	digest uint64
	ID     uint32
	_      uint32
}

// ItemBytes is the size of an Item.
const ItemBytes = 16

// Sort orders items by key, and those with equal keys by ID.
func Sort(items []Item, key func(id uint32) []byte) { sorter(key).from(items, 0) }

type sorter func(id uint32) []byte

// from sorts items whose keys, padded with zeros, have their first bytes in common.
func (key sorter) from(items []Item, shared int) {
	const few = 4
	for len(items) > few {
		var differ uint64
		more := false
		for i := range items {
			k := key(items[i].ID)
			k = k[min(shared, len(k)):]
			if len(k) >= 8 {
				items[i].digest, more = binary.BigEndian.Uint64(k), true
			} else {
				var padded [8]byte
				copy(padded[:], k)
				items[i].digest, more = binary.BigEndian.Uint64(padded[:]), more || len(k) > 0
			}
			differ |= items[i].digest ^ items[0].digest
		}
		if !more {
			break
		}
		if shared += 8; differ != 0 {
			byDigest(items, differ)
			key.ties(items, shared)
			return
		}
	}
	slices.SortFunc(items, func(a, b Item) int { return cmp.Or(bytes.Compare(key(a.ID), key(b.ID)), cmp.Compare(a.ID, b.ID)) })
}

func (key sorter) ties(items []Item, shared int) {
	for start, end := 0, 1; start < len(items); start, end = end, end+1 {
		for end < len(items) && items[end].digest == items[start].digest {
			end++
		}
		if end-start > 1 {
			key.from(items[start:end], shared)
		}
	}
}

// byDigest sorts in place, from the highest of the bits in which digests differ.
func byDigest(items []Item, differ uint64) {
	const few = 32
	if len(items) <= few {
		for i := 1; i < len(items); i++ {
			item, j := items[i], i
			for ; j > 0 && items[j-1].digest > item.digest; j-- {
				items[j] = items[j-1]
			}
			items[j] = item
		}
		return
	}
	shift := uint(max(bits.Len64(differ)-8, 0)) & 63
	var next, ends [256]int32
	for i := range items {
		ends[byte(items[i].digest>>shift)]++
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
				to := &next[byte(items[i].digest>>shift)]
				items[i], items[*to] = items[*to], items[i]
				*to++
			}
			unsorted = unsorted || next[b] < ends[b]
		}
	}
	start := int32(0)
	for _, end := range ends {
		bucket, differ := items[start:end], uint64(0)
		for i := range bucket {
			differ |= bucket[i].digest ^ bucket[0].digest
		}
		if start = end; differ != 0 {
			byDigest(bucket, differ)
		}
	}
}
