package sstable

import (
	"bytes"
	"slices"

	"github.com/varve/varve/kv"
)

// An unpacked is consecutive entries of a block with their keys spelled out, for
// walking either way.
type unpacked struct {
	entries []kv.Entry
	keys    []byte
	lastKey []byte // of those that were decoded, whether or not it is in entries
}

// unpack sets u to the entries of b that a cursor reading at seq yields, and
// reports whether b is well formed.
func (u *unpacked) unpack(b *block, seq uint64) bool { return u.unpackPart(b, seq, 0, 0, b.count) }

// unpackPart is unpack for the entries from one index up to another. It decodes
// from lead, which is at a restart. That must be before from if the entry there may
// be an older version of the one before it, which would then hide it.
func (u *unpacked) unpackPart(b *block, seq uint64, lead, from, to int) bool {
	entries, keys := slices.Grow(u.entries[:0], to-lead)[:to-lead], u.keys[:0]
	offset, valueEnd := b.restart(lead / restartInterval)
	var n, previous int
	// newerSeq is that of the entry before, if that has the same key, and else zero.
	var newerSeq uint64
	if lead == 0 {
		newerSeq = b.newerSeq
	}
	for i := lead; i < to; i++ {
		shared, start, end, valueBytes := record(b.keys, offset)
		offset, valueEnd = end, valueEnd+valueBytes
		keyStart := len(keys)
		if end > len(b.keys) || valueEnd > len(b.values) || shared > keyStart-previous ||
			shared > 0 && i%restartInterval == 0 {
			return false
		}
		keys = append(append(keys, keys[previous:previous+shared]...), b.keys[start:end]...)
		// Only at a restart does a repeated key have bytes of its own.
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
		if i >= from && (seq == kv.AllVersions || e.Seq <= seq && (newerSeq == 0 || newerSeq > seq)) {
			n++
		}
		previous, newerSeq = keyStart, e.Seq
	}
	u.entries, u.keys, u.lastKey = entries[:n], keys, slices.Clip(keys[previous:])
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

// A cursor unpacks a window of so many entries at a time. A block may have thousands
// of tiny ones, which unpacked would take ten times the block's memory, and most of
// which a short scan never reaches.
const windowEntries = 4 * restartInterval

// restartKey returns the key of an entry that is at a restart, or nil if it is
// malformed. Unpacking reports that, if it comes to matter.
func (b *block) restartKey(i int) []byte {
	offset, _ := b.restart(i / restartInterval)
	_, start, end, _ := record(b.keys, offset)
	if end > len(b.keys) {
		return nil
	}
	return b.keys[start:end]
}

// lastWindow returns the index of the first entry of the last window.
func (b *block) lastWindow() int { return (b.count - 1) / windowEntries * windowEntries }

// searchWindows returns the start of the last window that begins below key, or zero.
func (b *block) searchWindows(key []byte) int {
	low, high := 0, b.lastWindow()/windowEntries
	for low < high {
		if mid := (low + high + 1) / 2; bytes.Compare(b.restartKey(mid*windowEntries), key) < 0 {
			low = mid
		} else {
			high = mid - 1
		}
	}
	return low * windowEntries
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
		shared, start, end, _ := record(b.keys, offset)
		if end > len(b.keys) || i > lastRestart && (shared != len(key) || start != end) {
			return nil, false
		}
		offset = end
	}
	return key, true
}
