// Package memtable holds the newest writes in memory, in order.
//
// A Table is a skiplist in one arena outside the Go heap, with one writer and
// any number of readers, none of which takes a lock. It has a node for each
// key, and from each node a chain of versions, newest first. Nodes grow from
// the front of the arena and versions from the back, so that a search touches
// only keys. A hash index finds a key's node without a search.
//
// Everything is written before the atomic store that links it in, and only
// links change afterwards.
package memtable

import (
	"bytes"
	"encoding/binary"
	"math/bits"
	"math/rand/v2"
	"sync/atomic"

	"github.com/varve/varve/bloom"
	"github.com/varve/varve/internal/offheap"
	"github.com/varve/varve/kv"
)

// Options size a Table.
type Options struct {
	// Bytes is the memory to take, index included.
	Bytes int64
	// Reserve is what must fit in any case; the table is enlarged for it.
	Reserve Load
	// Busy says that the table is likely to fill, so it may as well take its
	// memory in large pages, which is faster.
	Busy bool
}

// A Load is an amount to be added.
type Load struct {
	Entries int
	Bytes   int64 // of their keys and values
}

// arenaBytes bounds the space taken, given that towers are cut down when
// space is short.
func (l Load) arenaBytes() int64 {
	return l.Bytes + int64(l.Entries)*(nodeBytes+unit+versionBytes+2*(unit-1))
}

// A Table is a sorted set of entries. Add, Fits and Fill belong to the writer.
type Table struct {
	region *offheap.Region
	arena  []byte
	index  []atomic.Uint64 // low half of the key's hash, node; open addressing
	head   ref
	height atomic.Int32
	filled atomic.Bool
	_      [64]byte // the rest is the writer's

	front, back int // the free part of the arena
	keys        int
	entries     int
	spare       int64 // of the room that Fits saw, what towers may take
	random      uint64
	last        ref            // the node added last
	before      [maxHeight]ref // at each level, the last node at or before it
}

// New returns an empty table.
func New(opts Options) (*Table, error) {
	const minBytes, sparseBytes = 4096, 1 << 20
	size := min(max(opts.Bytes, minBytes), 1<<32)
	slots := int64(1) << bits.Len64(uint64(max(size/128, int64(opts.Reserve.Entries)*4/3)))
	arenaBytes := (max(size-8*slots, opts.Reserve.arenaBytes()+minBytes/2) + 7) &^ 7
	if arenaBytes >= unit<<32 {
		return nil, errTooLarge
	}
	region, err := offheap.New(8*slots + arenaBytes)
	if err != nil {
		return nil, err
	}
	t := &Table{region: region, arena: region.Bytes[8*slots:], index: offheap.Uint64s(region.Bytes[:8*slots])}
	if opts.Busy {
		offheap.Dense(region.Bytes)
	} else if len(t.arena) > 4*sparseBytes {
		offheap.Dense(t.arena[sparseBytes : len(t.arena)-sparseBytes])
	}
	t.back, t.random = len(t.arena), rand.Uint64()|1
	t.head = t.newNode(nil, maxHeight)
	t.last = t.head
	for level := range t.before {
		t.before[level] = t.head
	}
	t.height.Store(1)
	t.Fits(opts.Reserve)
	return t, nil
}

// Free returns the memory. Nothing read from the table may be used afterwards.
func (t *Table) Free() { t.region.Free() }

func (t *Table) maxKeys() int { return len(t.index) / 4 * 3 }

// Fits reports whether there is room for l. Add may be called only for entries
// that the latest call, or Options.Reserve, has allowed.
func (t *Table) Fits(l Load) bool {
	t.spare = int64(t.back-t.front) - l.arenaBytes()
	return t.spare >= 0 && l.Entries <= t.maxKeys()-t.keys
}

// Fill returns how full the table is, from 0 to 1.
func (t *Table) Fill() float64 {
	return max(1-float64(t.back-t.front)/float64(len(t.arena)), float64(t.keys)/float64(t.maxKeys()))
}

// Len returns the number of entries added.
func (t *Table) Len() int { return t.entries }

// Bytes returns the memory that the table holds when it is full.
func (t *Table) Bytes() int64 { return int64(len(t.arena)) + 8*int64(len(t.index)) }

// Add copies in an entry, whose Seq must be above that of its key's versions.
func (t *Table) Add(e *kv.Entry) {
	if t.entries++; t.entries == 1 {
		t.filled.Store(true)
	}
	hash := bloom.Sum(e.Key)
	node, slot := t.find(e.Key, hash)
	if node != 0 {
		newest := t.word(node, newestField)
		newest.Store(uint32(t.newVersion(e, ref(newest.Load()))))
		return
	}
	if !t.followsLast(e.Key) {
		t.search(e.Key, &t.before)
	}
	height := t.nextHeight()
	node = t.newNode(e.Key, height)
	t.initWord(node, newestField, t.newVersion(e, 0))
	t.initWord(node, prevField, t.before[0])
	next := t.next(t.before[0], 0)
	for level := range height {
		t.initWord(node, nextField(level), t.next(t.before[level], level))
		t.word(t.before[level], nextField(level)).Store(uint32(node))
		t.before[level] = node
	}
	if next != 0 {
		t.word(next, prevField).Store(uint32(node))
	}
	if int32(height) > t.height.Load() {
		t.height.Store(int32(height))
	}
	slot.Store(uint64(hash)<<32 | uint64(node))
	t.last = node
	t.keys++
}

// followsLast reports whether key belongs right after the node added last, in
// which case t.before is already right.
func (t *Table) followsLast(key []byte) bool {
	if t.last != t.head && bytes.Compare(t.key(t.last), key) > 0 {
		return false
	}
	next := t.next(t.last, 0)
	return next == 0 || bytes.Compare(key, t.key(next)) < 0
}

// nextHeight promotes one node in four to each next level.
func (t *Table) nextHeight() int {
	t.random ^= t.random << 13
	t.random ^= t.random >> 7
	t.random ^= t.random << 17
	extra := min(bits.LeadingZeros64(t.random)/2, maxHeight-1, int(min(t.spare/unit, maxHeight)))
	t.spare -= int64(extra) * unit
	return 1 + extra
}

// search returns the last node below key, or the head, and the node that it saw
// after that one. It fills in before, if given, with the former for each level.
func (t *Table) search(key []byte, before *[maxHeight]ref) (node, next ref) {
	node = t.head
	var bound ref // known not to be below key
	for level := int(t.height.Load()) - 1; level >= 0; level-- {
		for {
			if next = t.next(node, level); next == bound || bytes.Compare(t.key(next), key) >= 0 {
				break
			}
			node = next
		}
		if bound = next; before != nil {
			before[level] = node
		}
	}
	return node, next
}

// find returns key's node, or zero and the slot of the index that it would take.
func (t *Table) find(key []byte, hash bloom.Hash) (ref, *atomic.Uint64) {
	for i := uint64(hash) >> 32; ; i++ {
		slot := &t.index[i&uint64(len(t.index)-1)]
		w := slot.Load()
		if w == 0 || uint32(w>>32) == uint32(hash) && bytes.Equal(t.key(ref(w)), key) {
			return ref(w), slot
		}
	}
}

// Get finds the newest version of key that is not above seq, and sets e to it.
// The slices point into the table. The hash is bloom.Sum(key).
func (t *Table) Get(key []byte, hash bloom.Hash, seq uint64, e *kv.Entry) bool {
	if t.Empty() {
		return false
	}
	node, _ := t.find(key, hash)
	return node != 0 && t.read(node, t.newest(node), seq, e) != 0
}

// Empty reports whether nothing has been added. Readers may call it.
func (t *Table) Empty() bool { return !t.filled.Load() }

// read sets e to the first version, from the given one on, that is not above
// seq. It returns that version, or zero.
func (t *Table) read(node, version ref, seq uint64, e *kv.Entry) ref {
	for ; version != 0; version = t.older(version) {
		b := t.arena[version.offset():]
		if tag := binary.LittleEndian.Uint64(b); tag>>8 <= seq {
			end := versionBytes + int(binary.LittleEndian.Uint32(b[valueLenField:]))
			e.Key, e.Value, e.Seq, e.Kind = t.key(node), b[versionBytes:end:end], tag>>8, kv.Kind(tag)
			break
		}
	}
	return version
}
