package sstable

import (
	"bytes"
	"slices"

	"github.com/varve/varve/kv"
)

// An unpacked holds consecutive entries of a block with their keys in full, so that a
// cursor can walk them in either direction. The values point into the block.
type unpacked struct {
	entries []kv.Entry
	keys    []byte
	lastKey []byte // of those that were decoded, whether or not it is in entries
}

// unpackAll sets u to all the entries of b, and reports whether b is well formed.
func (u *unpacked) unpackAll(b *block) bool { return u.unpackPart(b, kv.AllVersions, 0, 0, b.count) }

// unpackPart sets u to those of the entries in [from, to) that a cursor reading at seq
// yields, and reports whether they are well formed.
//
// It starts to decode at lead, which is a restart point at or before from. If the entry
// at from may be an older version of the one before it, lead must be before from, since
// the newer version decides whether the older one is visible.
func (u *unpacked) unpackPart(b *block, seq uint64, lead, from, to int) bool {
	entries, keys := slices.Grow(u.entries[:0], to-lead)[:to-lead], u.keys[:0]
	offset, valueEnd := b.restart(lead / restartInterval)
	var n int        // how many entries have been kept
	var previous int // where the key of the entry before starts in keys
	// newerSeq is that of the entry before, if that has the same key, and else zero.
	var newerSeq uint64
	if lead == 0 {
		newerSeq = b.newerSeq
	}
	for i := lead; i < to; i++ {
		shared, start, end, valueBytes := keyRecord(b.keys, offset)
		offset = end
		valueEnd += valueBytes
		keyStart := len(keys)
		if end > len(b.keys) || valueEnd > len(b.values) || shared > keyStart-previous ||
			shared > 0 && i%restartInterval == 0 {
			return false
		}
		if shared <= wordBytes && end-start <= wordBytes && keyStart+2*wordBytes <= cap(keys) && start+wordBytes <= cap(b.keys) {
			// Most keys are short. Two moves of a fixed size, whose surplus the next key
			// overwrites, cost far less than two calls to copy.
			room := keys[:keyStart+2*wordBytes]
			head, suffix := [wordBytes]byte(room[previous:]), [wordBytes]byte(b.keys[start:start+wordBytes])
			*(*[wordBytes]byte)(room[keyStart:]) = head
			*(*[wordBytes]byte)(room[keyStart+shared:]) = suffix
			keys = room[:keyStart+shared+end-start]
		} else {
			keys = append(append(keys, keys[previous:previous+shared]...), b.keys[start:end]...)
		}
		// This is a new key if its length differs from the one before, or if it has bytes
		// of its own. At a restart point a repeated key has those too, so only there must
		// the two keys be compared.
		if i > lead && (len(keys)-keyStart != keyStart-previous ||
			start != end && (i%restartInterval != 0 || !bytes.Equal(keys[previous:keyStart], keys[keyStart:]))) {
			newerSeq = 0
		}
		e := &entries[n]
		e.Key, e.Value = slices.Clip(keys[keyStart:]), b.values[valueEnd-valueBytes:valueEnd:valueEnd]
		e.Seq, e.Kind = b.tag(i)
		if !e.Valid() {
			return false
		}
		// A version is visible if it is not too new, and the next newer one is. Any other
		// entry is overwritten by the next.
		if i >= from && (seq == kv.AllVersions || e.Seq <= seq && (newerSeq == 0 || newerSeq > seq)) {
			n++
		}
		previous = keyStart
		newerSeq = e.Seq
	}
	u.entries = entries[:n]
	u.keys = keys
	u.lastKey = slices.Clip(keys[previous:])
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

// wordBytes is how much a processor moves with one instruction.
const wordBytes = 16

// windowEntries is the size of a window, the part of a block that a cursor unpacks at a
// time. A block may have thousands of tiny entries. Unpacked, they would take ten times
// the block's memory, and a short scan never reaches most of them.
const windowEntries = 4 * restartInterval

// restartKey returns the key of entry i, which is a restart point, or nil if it is
// malformed. The damage is reported when the entry is unpacked.
func (b *block) restartKey(i int) []byte {
	offset, _ := b.restart(i / restartInterval)
	_, start, end, _ := keyRecord(b.keys, offset)
	if end > len(b.keys) {
		return nil
	}
	return b.keys[start:end]
}

// restartBelow returns the index of the last entry at a restart point whose key is below
// key, or zero.
func (b *block) restartBelow(key []byte) int {
	low, high := 0, (b.count-1)/restartInterval
	for low < high {
		if mid := (low + high + 1) / 2; bytes.Compare(b.restartKey(mid*restartInterval), key) < 0 {
			low = mid
		} else {
			high = mid - 1
		}
	}
	return low * restartInterval
}

// onlyKey returns the key of b's entries, if they are all versions of one.
func (b *block) onlyKey() (key []byte, ok bool) {
	lastRestart := (b.count - 1) / restartInterval * restartInterval
	key = b.restartKey(0)
	if !bytes.Equal(key, b.restartKey(lastRestart)) {
		return nil, false
	}
	offset, _ := b.restart(lastRestart / restartInterval)
	for i := lastRestart; i < b.count; i++ {
		shared, start, end, _ := keyRecord(b.keys, offset)
		if end > len(b.keys) || i > lastRestart && (shared != len(key) || start != end) {
			return nil, false
		}
		offset = end
	}
	return key, true
}
