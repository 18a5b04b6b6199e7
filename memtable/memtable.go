// Package memtable holds the newest writes in memory, in order.
//
// A Table is a skiplist in one arena. It has one writer and any number of readers, and
// the writer never waits for them. Each key has one node, and each node has a chain of
// versions, newest first. Nodes grow from the front of the arena and versions from the
// back, so that a search touches only keys.
//
// It differs from LevelDB's memtable in two ways, both because a search of a large
// skiplist is a chain of cache misses.
//
// First, writes and gets do not search. They find a key's node through a hash index
// with a Bloom filter in front of it.
//
// Second, since only cursors need the order, a new node is not linked into the skiplist
// at once. Until it is, it is pending. In a table that is being scanned, the writer
// links pending nodes a batch at a time, and cursors merge the few that remain with the
// skiplist. In any other table, all nodes stay pending until the first cursor, usually
// that of the flush, sorts and links them at a fraction of the cost.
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

// arenaBytes returns the most arena space that l needs. It takes every entry to be a
// new key with a tower of one link, and both key and value to need the most padding.
// Taller towers are paid for from what is left over; see nextHeight.
func (l Load) arenaBytes() int64 {
	return l.Bytes + int64(l.Entries)*(nodeBytes+unit+versionBytes+2*(unit-1))
}

// batchNodes is how many new nodes are indexed, or linked, together, so that their
// cache misses overlap. It must be a power of two.
const batchNodes = 32

const cacheLineBytes = 64

// noSeq is the minSeq of an empty table. It is above every sequence number.
const noSeq = math.MaxUint64

// A Table is a sorted set of entries. Add, Fits and Fill belong to the writer.
//
// Its memory is one block, which never moves:
//
//	index slots | filter | refs of the nodes | arena (the nodes and their versions)
//
// Invariants:
//   - A node or a version is written in full before the atomic store that lets a
//     reader reach it. Afterwards only a node's links and newest version change.
//   - nodes[:keys] lists every node, oldest first, and is only appended to.
//   - nodes[:linked] are in the skiplist. nodes[linked:keys] are pending, though some
//     may be in the skiplist already, since linked is raised after the linking.
//   - Every node is in the hash index, except perhaps those of the newest batch.
//
// linkMu is the only lock. Whoever holds it, the writer or a reader, may change the
// skiplist's links, height, linked and the linker. Following links needs no lock. The
// writer only ever tries the lock, so a reader's long sort cannot stall a write.
type Table struct {
	memory    []byte
	region    *offheap.Region // owns memory; nil if that is on the heap
	arena     []byte
	index     atomic.Pointer[hashIndex] // fullIndex, or a smaller one while there are few keys
	fullIndex hashIndex                 // in memory
	nodes     []ref
	head      ref           // the skiplist's sentinel, which has no key
	ordered   bool          // Options.Ordered
	height    atomic.Int32  // of the tallest linked node
	minSeq    atomic.Uint64 // the lowest Seq added, or noSeq
	largest   atomic.Int64  // the most bytes of key and value in one entry
	scanned   atomic.Bool
	spans     spans.List           // the range deletes
	_         [cacheLineBytes]byte // Keeps the fields that each write changes away from those above.

	keys   atomic.Int32 // how many nodes there are
	linked atomic.Int32 // how many of them are known to be in the skiplist

	// Only the writer uses these.
	front, back int // the free part of the arena
	entries     int
	towerBytes  int64 // room beyond the load that Fits allowed, which tall towers may take
	random      uint64
	unindexed   [batchNodes]indexEntry // of the newest batch

	linkMu sync.Mutex
	linker
}

// New returns an empty table.
func New(opts Options) (*Table, error) {
	const (
		minBytes          = 4096
		maxBytes          = 1 << 32 // unless Reserve needs more
		tableBytesPerSlot = 128
	)
	size := min(max(opts.Bytes, minBytes), maxBytes)
	// The number of slots is a power of two. A table takes three keys for every four.
	slots := int64(1) << bits.Len64(uint64(max(size/tableBytesPerSlot-1, int64(opts.Reserve.Entries)*4/3)))
	hashBytes := slotBytes * slots
	size = (max(size, hashBytes+opts.Reserve.arenaBytes()+minBytes/2) + 7) &^ 7
	// A ref must reach all of the arena, and an int all of the memory.
	if size-hashBytes >= unit<<32 || int64(int(size)) != size {
		return nil, errTooLarge
	}
	t := &Table{ordered: opts.Ordered}
	indexSlots := firstIndexSlots
	if old := opts.Reuse; old != nil && old.Bytes() == size && (old.region != nil) == opts.OffHeap {
		// The old table's pages are resident already, so a small index would save
		// nothing.
		indexSlots = int(slots)
		t.memory, t.region = old.memory, old.region
		// Only the index and the head's tower are read before they are written.
		clear(t.memory[:indexSlotBytes*slots])
		clear(t.memory[hashBytes:][:unit*maxHeight])
	} else {
		if old != nil {
			old.Free()
		}
		if err := t.allocate(size, hashBytes, opts.OffHeap); err != nil {
			return nil, err
		}
	}
	t.fullIndex = hashIndexIn(t.memory[:indexSlotBytes*slots])
	t.index.Store(t.emptyIndex(indexSlots))
	t.nodes = offheap.Slice[ref](t.memory[indexSlotBytes*slots : hashBytes])
	t.arena = t.memory[hashBytes:]
	t.back = len(t.arena)
	t.random = rand.Uint64() | 1 // A xorshift generator must not start at zero.
	t.head = t.newNode(nil, maxHeight)
	t.height.Store(1)
	t.minSeq.Store(noSeq)
	t.search(nil, &t.before) // This points every level of the linker at the head.
	t.Fits(opts.Reserve)
	return t, nil
}

// allocate gives t its memory, in which the arena starts at hashBytes.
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
	t.towerBytes = int64(t.back-t.front) - l.arenaBytes()
	return t.towerBytes >= 0 && l.Entries <= len(t.nodes)-int(t.keys.Load()) && (l.Spans == 0 || t.spansFill() < 1)
}

// spansFill returns how much of their allowance the range deletes have used. They live
// on the heap, in addition to the arena, so the allowance is only an eighth of its
// size.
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
	// The key is new. Its node is complete before the store to keys publishes it.
	node := t.newNode(e.Key, t.nextHeight())
	n := int(t.keys.Load())
	t.initWord(node, newestField, t.newVersion(e, 0))
	t.nodes[n] = node
	t.unindexed[n%batchNodes] = newIndexEntry(hash, node)
	t.keys.Store(int32(n + 1))
	word, mask := t.index.Load().filterBits(hash)
	word.Or(mask)
	if n%batchNodes == batchNodes-1 {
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

// nextHeight picks the height of a new node. One node in four rises to each next level.
// When towerBytes runs out the tower is cut short, which costs only speed, so that what
// Fits has promised always fits.
func (t *Table) nextHeight() int {
	extra := min(bits.LeadingZeros64(t.nextRandom())/2, maxHeight-1, int(min(t.towerBytes/unit, maxHeight)))
	t.towerBytes -= int64(extra) * unit
	return 1 + extra
}

// search returns the last linked node below key, or the head if there is none, and the
// node that it saw after that one. If before is not nil, search also fills it with the
// last node below key at each level.
func (t *Table) search(key []byte, before *[maxHeight]ref) (node, next ref) {
	node, level := t.head, int(t.height.Load())-1
	if before != nil {
		level = maxHeight - 1
	}
	var bound ref // This node ended the level above, so it needs no second comparison.
	for ; level >= 0; level-- {
		for {
			next = t.next(node, level)
			if next == bound || bytes.Compare(t.key(next), key) >= 0 {
				break
			}
			node = next
		}
		bound = next
		if before != nil {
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
		*e = kv.Entry{Seq: c.Seq, Kind: kv.Delete}
		found = true
	}
	return found
}
