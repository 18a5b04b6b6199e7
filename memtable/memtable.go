// Package memtable holds the newest writes in memory, in order.
//
// A Table is a skiplist in one arena outside the Go heap, with one writer and
// any number of readers, none of which takes a lock. It has a node for each
// key, and from each node a chain of versions, newest first. Nodes grow from
// the front of the arena and versions from the back, so that a search touches
// only keys. A filter and a hash index find a key's node without a search.
//
// A search of a large skiplist is a chain of cache misses. So new nodes wait in
// a short pending list, where readers look too, and are linked in together, by
// searches whose misses overlap.
//
// Everything is written before the atomic store that lets a reader reach it,
// and only links change afterwards.
package memtable

import (
	"bytes"
	"encoding/binary"
	"math/bits"
	"math/rand/v2"
	"sync/atomic"

	"github.com/varve/varve/bloom"
	"github.com/varve/varve/internal/offheap"
	"github.com/varve/varve/internal/spans"
	"github.com/varve/varve/kv"
)

// Options size a Table.
type Options struct {
	// Bytes is the memory to take, index included.
	Bytes int64
	// Reserve is what must fit in any case; the table is enlarged for it.
	Reserve Load
	// Reuse, if set, is a table that nothing uses any more. New frees it or,
	// to spare the page faults, takes over its memory.
	Reuse *Table
}

// A Load is an amount to be added.
type Load struct {
	Entries int
	Bytes   int64 // of their keys and values
	Spans   int   // how many of them are range deletes
}

// arenaBytes bounds the space taken, given that towers are cut down when
// space is short.
func (l Load) arenaBytes() int64 {
	return l.Bytes + int64(l.Entries)*(nodeBytes+unit+versionBytes+2*(unit-1))
}

const maxPending = 32

// A handle is the low half of a key's hash, and its node. Zero is none.
type handle = uint64

// A Table is a sorted set of entries. Add, Fits and Fill belong to the writer.
type Table struct {
	region *offheap.Region
	arena  []byte
	filter []atomic.Uint64 // four bits of one word for each key
	index  []atomic.Uint64 // of the handles of linked nodes; open addressing
	head   ref
	height atomic.Int32
	filled atomic.Bool
	spans  spans.List
	_      [64]byte

	// The handles of nodes that are not linked yet, up to the first zero. They
	// are cleared only when all are linked, so a reader looks here first.
	pending [maxPending]atomic.Uint64

	// The writer's:
	front, back int // the free part of the arena
	keys        int
	entries     int
	spare       int64 // of the room that Fits saw, what towers may take
	random      uint64
	linker
}

// New returns an empty table.
func New(opts Options) (*Table, error) {
	const minBytes, sparseBytes = 4096, 1 << 20
	size := min(max(opts.Bytes, minBytes), 1<<32)
	slots := int64(1) << bits.Len64(uint64(max(size/128-1, int64(opts.Reserve.Entries)*4/3)))
	hashBytes := 9 * slots
	size = (max(size, hashBytes+opts.Reserve.arenaBytes()+minBytes/2) + 7) &^ 7
	if size-hashBytes >= unit<<32 {
		return nil, errTooLarge
	}
	t := new(Table)
	if old := opts.Reuse; old != nil && old.Bytes() == size {
		t.region = old.region
		clear(t.region.Bytes[:hashBytes+unit*maxHeight])
	} else {
		if old != nil {
			old.Free()
		}
		var err error
		if t.region, err = offheap.New(size); err != nil {
			return nil, err
		}
		// Small pages where a few keys would touch, and large ones beyond.
		if inner := size - hashBytes - 2*sparseBytes; inner > 0 {
			offheap.Dense(t.region.Bytes[hashBytes+sparseBytes:][:inner])
		}
	}
	b := t.region.Bytes
	t.index, t.filter, t.arena = offheap.Uint64s(b[:8*slots]), offheap.Uint64s(b[8*slots:hashBytes]), b[hashBytes:]
	t.back, t.random = len(t.arena), rand.Uint64()|1
	t.head = t.newNode(nil, maxHeight)
	t.height.Store(1)
	t.search(nil, &t.before)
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
	return t.spare >= 0 && l.Entries <= t.maxKeys()-t.keys && (l.Spans == 0 || t.spansFill() < 1)
}

// spansFill gives range deletes a small share, since they live on the heap.
func (t *Table) spansFill() float64 { return float64(t.spans.Bytes()) / float64(len(t.arena)/8) }

// Fill returns how full the table is, from 0 to 1.
func (t *Table) Fill() float64 {
	return max(1-float64(t.back-t.front)/float64(len(t.arena)), float64(t.keys)/float64(t.maxKeys()), min(t.spansFill(), 1))
}

// Len returns the number of entries added.
func (t *Table) Len() int { return t.entries }

// Empty reports whether nothing has been added. Readers may call it.
func (t *Table) Empty() bool { return !t.filled.Load() }

// Bytes returns the memory that the table holds when it is full.
func (t *Table) Bytes() int64 { return int64(len(t.arena)) + 9*int64(len(t.index)) }

// Ranges returns the table's range deletes, or nil if it has none. Of its readers,
// only Find applies them.
func (t *Table) Ranges() kv.Coverer {
	if t.spans.Empty() {
		return nil
	}
	return &t.spans
}

// Add copies in an entry, whose Seq must be above that of its key's versions.
func (t *Table) Add(e *kv.Entry) {
	if t.entries++; t.entries == 1 {
		t.filled.Store(true)
	}
	if e.Kind == kv.DeleteRange {
		t.spans.Add(e.Span())
		return
	}
	hash := bloom.Sum(e.Key)
	if node := t.find(e.Key, hash); node != 0 {
		newest := t.word(node, newestField)
		newest.Store(uint32(t.newVersion(e, ref(newest.Load()))))
		return
	}
	height := t.nextHeight()
	node := t.newNode(e.Key, height)
	t.initWord(node, newestField, t.newVersion(e, 0))
	n := t.keys % maxPending
	t.lanes[n].node, t.lanes[n].height = node, height
	t.pending[n].Store(uint64(hash)<<32 | uint64(node))
	word, mask := t.filterBits(hash)
	word.Store(word.Load() | mask)
	if t.keys++; n == maxPending-1 {
		t.linkPending()
	}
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

// search returns the last linked node below key, or the head, and the node that
// it saw after that one. It fills in before, if given, with the former for each level.
func (t *Table) search(key []byte, before *[maxHeight]ref) (node, next ref) {
	node, level := t.head, int(t.height.Load())-1
	if before != nil {
		level = maxHeight - 1
	}
	var bound ref // known not to be below key
	for ; level >= 0; level-- {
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

func (t *Table) filterBits(hash bloom.Hash) (word *atomic.Uint64, mask uint64) {
	h := uint64(hash)
	return &t.filter[h&uint64(len(t.filter)-1)], 1<<(h>>58) | 1<<(h>>52&63) | 1<<(h>>46&63) | 1<<(h>>40&63)
}

func (t *Table) slot(i uint32) *atomic.Uint64 { return &t.index[uint(i)&uint(len(t.index)-1)] }

// find returns key's node, or zero.
func (t *Table) find(key []byte, hash bloom.Hash) ref {
	if word, mask := t.filterBits(hash); word.Load()&mask != mask {
		return 0
	}
	is := func(h handle) bool { return uint32(h>>32) == uint32(hash) && bytes.Equal(t.key(ref(h)), key) }
	probe := func() ref {
		for i := uint32(hash); ; i++ {
			if h := t.slot(i).Load(); h == 0 || is(h) {
				return ref(h)
			}
		}
	}
	// The pending list is busy with the writer's stores, so the index is tried
	// first too. It must be tried last, in case the node is just being linked.
	if node := probe(); node != 0 {
		return node
	}
	for i := range t.pending {
		if h := t.pending[i].Load(); h == 0 {
			break
		} else if is(h) {
			return ref(h)
		}
	}
	return probe()
}

// Get finds the newest version of key that is not above seq, and sets e to it.
// The slices point into the table. The hash is bloom.Sum(key).
func (t *Table) Get(key []byte, hash bloom.Hash, seq uint64, e *kv.Entry) bool {
	node := t.find(key, hash)
	return node != 0 && t.read(node, t.newest(node), seq, e) != 0
}

// Find is Get, but gives a tombstone for a key that a range delete hides.
func (t *Table) Find(key []byte, hash bloom.Hash, seq uint64, e *kv.Entry) bool {
	found := t.Get(key, hash, seq, e)
	if t.spans.Empty() {
		return found
	}
	if c, _ := t.spans.Cover(key, seq); c.Seq > 0 && (!found || c.Seq > e.Seq) {
		*e, found = kv.Entry{Seq: c.Seq, Kind: kv.Delete}, true
	}
	return found
}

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
