// Package memtable holds the newest writes in memory, in order.
//
// A Table is a skiplist in one arena, with one writer and any number of
// readers, for which it never waits. It has a node for each
// key, and from each node a chain of versions, newest first. Nodes grow from
// the front of the arena and versions from the back, so that a search touches
// only keys. A filter and a hash index find a key's node without a search.
//
// A search of a large skiplist is a chain of cache misses, and only cursors need
// the order. So nodes are linked late. Once a table is being scanned its writer
// links them a few at a time, by searches whose misses overlap, and cursors also
// look at those that wait. Until then nobody does: the first cursor, which is
// mostly that of the flush, sorts them all, at a fraction of the cost.
//
// Everything is written before the atomic store that lets a reader reach it,
// and only links change afterwards.
package memtable

import (
	"bytes"
	"math"
	"math/bits"
	"math/rand/v2"
	"sync"
	"sync/atomic"

	"github.com/varve/varve/bloom"
	"github.com/varve/varve/internal/base/offheap"
	"github.com/varve/varve/internal/base/spans"
	"github.com/varve/varve/kv"
)

// Options size a Table.
type Options struct {
	_ [0]func() // not comparable, so it may gain any field

	// Bytes is the memory to take, index included.
	Bytes int64
	// Reserve is what must fit in any case; the table is enlarged for it.
	Reserve Load
	// Reuse, if set, is a table that nothing uses any more. New frees it or,
	// to spare the page faults, takes over its memory.
	Reuse *Table
	// Ordered says that scans are expected, which spares the first one a sort.
	Ordered bool
	// OffHeap puts the table outside the Go heap, where it does not raise the garbage
	// collector's goal. A slice of such a table does not keep it alive, so the caller
	// must keep the Table itself until it has finished with all that it read.
	OffHeap bool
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

// batchNodes is how many new nodes are indexed, or linked, together.
const batchNodes = 32

// noSeq is the minSeq of an empty table. It is above every sequence number.
const noSeq = math.MaxUint64

// A handle is the low half of a key's hash, and its node. Zero is none.
type handle = uint64

// slotBytes is what a slot of the index takes, with its share of filter and nodes.
const slotBytes = 8 + 1 + 3

// A Table is a sorted set of entries. Add, Fits and Fill belong to the writer.
type Table struct {
	memory    []byte          // the index, the list of nodes, and the arena
	region    *offheap.Region // of memory, or nil if that is on the heap
	arena     []byte
	index     atomic.Pointer[hashIndex] // fullIndex, or a smaller one while there are few keys
	fullIndex hashIndex                 // in region
	nodes     []ref                     // in the order of their making
	head      ref
	ordered   bool
	height    atomic.Int32
	minSeq    atomic.Uint64 // the lowest Seq added, or noSeq
	largest   atomic.Int64  // the most bytes of key and value in one entry
	scanned   atomic.Bool
	spans     spans.List
	_         [64]byte

	keys   atomic.Int32 // how many nodes there are
	linked atomic.Int32 // and how many of them are in the skiplist

	// The writer's:
	front, back int // the free part of the arena
	entries     int
	spare       int64 // of the room that Fits saw, what towers may take
	random      uint64
	unindexed   [batchNodes]handle

	linkMu sync.Mutex // the writer only tries it
	linker
}

// New returns an empty table.
func New(opts Options) (*Table, error) {
	const minBytes = 4096
	size := min(max(opts.Bytes, minBytes), 1<<32)
	slots := int64(1) << bits.Len64(uint64(max(size/128-1, int64(opts.Reserve.Entries)*4/3)))
	hashBytes := slotBytes * slots
	size = (max(size, hashBytes+opts.Reserve.arenaBytes()+minBytes/2) + 7) &^ 7
	if size-hashBytes >= unit<<32 || int64(int(size)) != size {
		return nil, errTooLarge
	}
	t := &Table{ordered: opts.Ordered}
	indexSlots := firstIndexSlots
	if old := opts.Reuse; old != nil && old.Bytes() == size && (old.region != nil) == opts.OffHeap {
		indexSlots = int(slots) // Its memory has been touched already.
		t.memory, t.region = old.memory, old.region
		clear(t.memory[:9*slots])
		clear(t.memory[hashBytes:][:unit*maxHeight])
	} else {
		if old != nil {
			old.Free()
		}
		if err := t.allocate(size, hashBytes, opts.OffHeap); err != nil {
			return nil, err
		}
	}
	b := t.memory
	t.fullIndex = hashIndexIn(b[:9*slots])
	t.index.Store(t.emptyIndex(indexSlots))
	t.nodes, t.arena = offheap.Slice[ref](b[9*slots:hashBytes]), b[hashBytes:]
	t.back, t.random = len(t.arena), rand.Uint64()|1
	t.head = t.newNode(nil, maxHeight)
	t.height.Store(1)
	t.minSeq.Store(noSeq)
	t.search(nil, &t.before)
	t.Fits(opts.Reserve)
	return t, nil
}

// allocate gives t its memory, of which the first hashBytes are not the arena's.
func (t *Table) allocate(size, hashBytes int64, offHeap bool) (err error) {
	if !offHeap {
		t.memory = make([]byte, size)
		return nil
	}
	if t.region, err = offheap.New(size); err != nil {
		return err
	}
	t.memory = t.region.Bytes
	// The arena fills from both ends. Those keep small pages, so that a few keys take
	// little memory, and the middle gets large ones.
	const sparseBytes = 1 << 20
	if inner := size - hashBytes - 2*sparseBytes; inner > 0 {
		offheap.Dense(t.memory[hashBytes+sparseBytes:][:inner])
	}
	return nil
}

// Free returns the memory of an OffHeap table at once; that of any other goes when
// nothing points to it. Nothing read from the table may be used afterwards.
func (t *Table) Free() {
	if t.region != nil {
		t.region.Free()
	}
}

// Fits reports whether there is room for l. Add may be called only for entries
// that the latest call, or Options.Reserve, has allowed.
func (t *Table) Fits(l Load) bool {
	t.spare = int64(t.back-t.front) - l.arenaBytes()
	return t.spare >= 0 && l.Entries <= len(t.nodes)-int(t.keys.Load()) && (l.Spans == 0 || t.spansFill() < 1)
}

// spansFill gives range deletes a small share, since they live on the heap.
func (t *Table) spansFill() float64 { return float64(t.spans.Bytes()) / float64(len(t.arena)/8) }

// Fill returns how full the table is, from 0 to 1.
func (t *Table) Fill() float64 {
	return max(1-float64(t.back-t.front)/float64(len(t.arena)), float64(t.keys.Load())/float64(len(t.nodes)), min(t.spansFill(), 1))
}

// Len returns the number of entries added.
func (t *Table) Len() int { return t.entries }

// Empty reports whether nothing has been added. Readers may call it.
func (t *Table) Empty() bool { return t.minSeq.Load() == noSeq }

// MinSeq returns the lowest Seq that has been added, or more than kv.MaxSeq if the
// table is empty. A reader below it can pass the table by. Readers may call it.
func (t *Table) MinSeq() uint64 { return t.minSeq.Load() }

// LargestEntry returns the most bytes of key and value that one entry has had.
// Readers may call it.
func (t *Table) LargestEntry() int64 { return t.largest.Load() }

// Bytes returns the memory that the table holds when it is full.
func (t *Table) Bytes() int64 { return int64(len(t.arena)) + slotBytes*int64(len(t.fullIndex.slots)) }

// Spans returns the table's range deletes, or nil if it has none. Of its readers,
// only Find applies them.
func (t *Table) Spans() kv.Coverer {
	if t.spans.Empty() {
		return nil
	}
	return &t.spans
}

// Add copies in an entry, whose Seq must be above that of its key's versions.
func (t *Table) Add(e *kv.Entry) {
	t.entries++
	if e.Seq < t.minSeq.Load() {
		t.minSeq.Store(e.Seq)
	}
	if e.Kind == kv.DeleteRange {
		t.spans.Add(e.Span())
		return
	}
	if size := int64(len(e.Key) + len(e.Value)); size > t.largest.Load() {
		t.largest.Store(size)
	}
	hash := bloom.Sum(e.Key)
	if node := t.find(e.Key, hash); node != 0 {
		newest := t.word(node, newestField)
		newest.Store(uint32(t.newVersion(e, ref(newest.Load()))))
		return
	}
	node, n := t.newNode(e.Key, t.nextHeight()), int(t.keys.Load())
	t.initWord(node, newestField, t.newVersion(e, 0))
	t.nodes[n], t.unindexed[n%batchNodes] = node, uint64(hash)<<32|uint64(node)
	t.keys.Store(int32(n + 1))
	word, mask := t.index.Load().filterBits(hash)
	if word.Or(mask); n%batchNodes == batchNodes-1 {
		t.finishBatch(n + 1)
	}
}

// nextRandom steps a xorshift generator.
func (t *Table) nextRandom() uint64 {
	t.random ^= t.random << 13
	t.random ^= t.random >> 7
	t.random ^= t.random << 17
	return t.random
}

// nextHeight promotes one node in four to each next level.
func (t *Table) nextHeight() int {
	extra := min(bits.LeadingZeros64(t.nextRandom())/2, maxHeight-1, int(min(t.spare/unit, maxHeight)))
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
