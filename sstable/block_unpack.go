package sstable

import (
	"bytes"
	"encoding/binary"
	"slices"

	"github.com/varve/varve/kv"
)

// An unpacked holds consecutive entries of a block with their keys in full, so that a
// cursor can walk them in either direction. The values point into the block.
type unpacked struct {
	entries []kv.Entry
	keys    []byte
	places  []place
	// These describe all that were decoded, whether or not they are still in entries.
	lastKey []byte
	maxSeq  uint64
}

// unpackAll sets u to all the entries of b, and reports whether b is well formed.
func (u *unpacked) unpackAll(b *block) bool {
	for i := restartInterval; i < b.count; i += restartInterval {
		offset, _ := b.restart(i / restartInterval)
		if shared, _, _, _ := keyRecord(b.keys, offset); shared > 0 {
			return false
		}
	}
	return u.unpack(b, 0, b.count)
}

// unpack sets u to the entries of b from a restart point up to another index, and reports
// whether they are well formed.
func (u *unpacked) unpack(b *block, from, to int) bool {
	u.entries = slices.Grow(u.entries[:0], to-from)[:to-from]
	seq, kind := b.tag(from)
	if !u.unpackRecords(b, from, seq, kind) {
		return false
	}
	u.lastKey = u.entries[to-from-1].Key
	u.maxSeq = seq
	// In the last level, the entries of a block are mostly puts with one sequence number.
	return kind == kv.Put && b.tagsAreEqual(from, to) || u.unpackTags(b, from)
}

// unpackRecords fills u.entries from the key records that start at a restart point. It
// gives every entry the same sequence number and kind.
func (u *unpacked) unpackRecords(b *block, restart int, seq uint64, kind kv.Kind) bool {
	offset, valueStart := b.restart(restart / restartInterval)
	entries := u.entries
	u.places = slices.Grow(u.places[:0], len(entries))
	places := u.places[:len(entries)]
	d := recordDecoder{records: b.keys, offset: offset, valueEnd: valueStart, keys: u.keys}
	if !d.decode(places) || d.valueEnd > len(b.values) {
		return false
	}
	u.keys = d.keys
	keys, values := d.keys, b.values
	for i, p := range places {
		e := &entries[i]
		e.Key = keys[p.keyStart:p.keyEnd:p.keyEnd]
		e.Value = values[valueStart:p.valueEnd:p.valueEnd]
		e.Seq, e.Kind = seq, kind
		valueStart = int(p.valueEnd)
	}
	return true
}

// unpackTags sets the sequence numbers and kinds of u.entries, whose first is entry first
// of b, and reports whether they are valid.
func (u *unpacked) unpackTags(b *block, first int) bool {
	tags, width := b.tags[first*b.tagBytes:], b.tagBytes
	base, mask := b.baseTag, b.tagMask()
	var maxSeq uint64
	for i := range u.entries {
		e := &u.entries[i]
		if at := i * width; at+8 <= len(tags) {
			e.Seq, e.Kind = splitTag(base + binary.LittleEndian.Uint64(tags[at:at+8])&mask)
		} else {
			e.Seq, e.Kind = b.tag(first + i)
		}
		if !e.Valid() {
			return false
		}
		maxSeq = max(maxSeq, e.Seq)
	}
	u.maxSeq = maxSeq
	return true
}

// keepVisible drops the first lead entries, and those that a cursor reading at seq does
// not yield. newerSeq is that of the entry before the first, if the two have one key, and
// otherwise zero.
func (u *unpacked) keepVisible(seq, newerSeq uint64, lead int) {
	kept := 0
	var previous []byte
	for i := range u.entries {
		e := &u.entries[i]
		if i > 0 && !bytes.Equal(e.Key, previous) {
			newerSeq = 0
		}
		// A version is visible if it is not too new, and the next newer one is.
		visible := e.Seq <= seq && (newerSeq == 0 || newerSeq > seq)
		previous, newerSeq = e.Key, e.Seq
		if !visible || i < lead {
			continue
		}
		if kept != i {
			u.entries[kept] = *e
		}
		kept++
	}
	u.entries = u.entries[:kept]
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
