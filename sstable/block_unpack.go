package sstable

import (
	"bytes"
	"slices"

	"github.com/varve/varve/kv"
)

// An unpacked block has its keys spelled out, for walking either way.
type unpacked struct {
	entries []kv.Entry
	keys    []byte
	last    kv.Entry // of the block; set only if entries is empty
}

// unpack sets u to the entries of b that a cursor reading at seq yields, and
// reports whether b is well formed.
func (u *unpacked) unpack(b *block, seq uint64) bool {
	entries, keys := slices.Grow(u.entries[:0], b.count)[:b.count], u.keys[:0]
	var n, offset, valueEnd, previous int
	newerSeq := b.newerSeq
	for i := range entries {
		shared, start, end, valueBytes := record(b.keys, offset)
		offset, valueEnd = end, valueEnd+valueBytes
		keyStart := len(keys)
		if end > len(b.keys) || valueEnd > len(b.values) || shared > keyStart-previous ||
			shared > 0 && i%restartInterval == 0 {
			return false
		}
		keys = append(append(keys, keys[previous:previous+shared]...), b.keys[start:end]...)
		// Only at a restart does a repeated key have bytes of its own.
		if i > 0 && (len(keys)-keyStart != keyStart-previous ||
			start != end && (i%restartInterval != 0 || !bytes.Equal(keys[previous:keyStart], keys[keyStart:]))) {
			newerSeq = 0
		}
		e := &entries[n]
		e.Key, e.Value = slices.Clip(keys[keyStart:]), b.values[valueEnd-valueBytes:valueEnd:valueEnd]
		if e.Seq, e.Kind = b.tag(i); !e.Valid() {
			return false
		}
		if seq == kv.AllVersions || e.Seq <= seq && (newerSeq == 0 || newerSeq > seq) {
			n++
		}
		previous, newerSeq = keyStart, e.Seq
	}
	if n == 0 && len(entries) > 0 {
		u.last = entries[0] // Each entry was decoded there, and then dropped.
	}
	u.entries, u.keys = entries[:n], keys
	return true
}

// search returns the index of the first entry at or after key.
func (u *unpacked) search(key []byte) int {
	low, high := 0, len(u.entries)
	for low < high {
		if mid := (low + high) / 2; bytes.Compare(u.entries[mid].Key, key) < 0 {
			low = mid + 1
		} else {
			high = mid
		}
	}
	return low
}
