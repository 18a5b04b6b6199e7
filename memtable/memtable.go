// Package memtable holds the newest writes in memory, in order.
//
// A Table is a skiplist memtable in one arena. It has one writer and any number of readers,
// and none of them ever waits for another. Each key has one node, and each node has a
// chain of versions, newest first. Nodes, each with its first version, grow from the
// front of the arena, and later versions from the back.
//
// While a table is being scanned, the writer links each new key into a lock-free skiplist
// (skiplist.go), where cursors find it in order at once. It differs from LevelDB's
// memtable in three ways, all because a search of a large skiplist is a chain of cache
// misses.
//
// First, the skiplist stays small enough for the processor's cache. A full one becomes a
// sorted run, which is an array of nodes (run.go), and a new list begins. A cursor merges
// the skiplist with the runs (merger.go), whose next nodes it can prefetch. Where seeks are
// frequent, they join the runs into a few long ones, a little at a time (join.go).
//
// Second, a burst of writes that no cursor reads goes straight into runs. The writer sorts
// every few thousand new keys together, which costs less than linking them (order.go).
//
// Third, writes and gets find a key's node through a hash index (index.go), which is not
// even built while keys arrive in order and nothing looks them up (ascending.go).
package memtable

import (
	"math"
	"math/bits"
	"math/rand/v2"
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
	// Ordered says that scans are expected, so the skiplist is used from the start.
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

// arenaBytes returns the most arena space that l needs. An entry takes a version, and
// either a node or a milestone. Both key and value may need the most padding.
func (l Load) arenaBytes() int64 {
	return l.Bytes + int64(l.Entries)*(max(nodeBytes, milestoneBytes)+versionBytes+2*(unit-1))
}

// batchNodes is how many new nodes are indexed together, so that their cache misses
// overlap. It must be a power of two.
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
// The skiplist's links and the sorted runs are on the heap. They take 12 KiB, and under five
// bytes for each key.
//
// Invariants:
//   - A node or a version is written in full before the atomic store that lets a
//     reader reach it. Afterwards only a node's newest version changes.
//   - nodes[:keys] lists every node, oldest first, and is only appended to.
//   - Every node is in the hash index, except perhaps those of the newest batch and
//     those of the backlog.
//   - An order never changes. Whoever extends or joins its runs swaps in a new one.
//   - While there is a skiplist, each new node is linked into it before keys is raised.
//
// Writes and reads only ever try the locks of the backlog, the joiner and the faulter.
type Table struct {
	memory    []byte
	region    *offheap.Region // owns memory; nil if that is on the heap
	arena     []byte
	index     atomic.Pointer[hashIndex] // fullIndex, or a smaller one while there are few keys
	fullIndex hashIndex                 // in memory
	nodes     []ref
	// ascending is how many of the first nodes came in the order of their keys. It is
	// allNodes until one does not.
	ascending atomic.Int32
	backlog   backlog
	births    births
	minSeq    atomic.Uint64 // the lowest Seq added, or noSeq
	largest   atomic.Int64  // the most bytes of key and value in one entry
	scanned   atomic.Bool
	// listWanted says that a cursor has needed the newest nodes since the last skiplist began.
	listWanted atomic.Bool
	spans      spans.List           // the range deletes
	_          [cacheLineBytes]byte // Keeps the fields that each write changes away from those above.

	keys atomic.Int32 // how many nodes there are

	// Only the writer uses these.
	front, back int // the free part of the arena
	entries     int
	faulter     faulter
	list        *skiplist // that of the table's order, or nil
	random      uint64
	lastBirth   uint64                 // the Seq of the entry that made the newest node
	unindexed   [batchNodes]indexEntry // of the newest batch; zero where there is none

	// Cursors change these.
	order  atomic.Pointer[order]
	joiner joiner
}

// allNodes stands for a count of nodes that takes in all those still to come.
const allNodes = math.MaxInt32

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
	t := new(Table)
	indexSlots := firstIndexSlots
	if old := opts.Reuse; old != nil && old.Bytes() == size && (old.region != nil) == opts.OffHeap {
		// The old table's pages are resident already, so a small index would save
		// nothing.
		indexSlots = int(slots)
		old.faulter.wait()
		t.memory, t.region = old.memory, old.region
		// Only the index is read before it is written.
		clear(t.memory[:indexSlotBytes*slots])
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
	t.front = unit // The ref zero means none.
	t.back = len(t.arena)
	t.random = rand.Uint64() | 1 // A xorshift generator must not start at zero.
	t.ascending.Store(allNodes)
	t.births.seqs = make([]uint64, len(t.nodes)/birthInterval+1)
	t.minSeq.Store(noSeq)
	t.order.Store(new(order))
	t.listWanted.Store(opts.Ordered)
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
	t.faulter.begin(int(size - hashBytes))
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
		t.faulter.wait()
		t.region.Free()
	}
}

// Fits reports whether there is room for l. Add may be called only for entries
// that a call, or Options.Reserve, has allowed. It changes nothing.
func (t *Table) Fits(l Load) bool {
	return l.arenaBytes() <= int64(t.back-t.front) &&
		l.Entries <= len(t.nodes)-int(t.keys.Load()) &&
		(l.Spans == 0 || t.spansFill() < 1)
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

// Scanned reports whether a cursor has read t at a sequence number.
func (t *Table) Scanned() bool { return t.scanned.Load() }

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
	if t.faulter.isDue(t.front, t.back) {
		t.faultAhead()
	}
	n := int(t.keys.Load())
	inOrder := t.continuesAscent(e.Key, n)
	if t.backlog.isGrowing() {
		if inOrder {
			t.publish(t.newKey(e, n), n)
			return
		}
		t.backlog.end.Store(int32(n))
	}
	hash := bloom.Sum(e.Key)
	if node := t.find(e.Key, hash); node != 0 {
		newest := t.word(node, newestField)
		newest.Store(uint32(t.newVersion(e, ref(newest.Load()))))
		return
	}
	if !inOrder && t.ascending.Load() == allNodes {
		t.ascending.Store(int32(n))
	}
	node := t.newKey(e, n)
	t.unindexed[n%batchNodes] = newIndexEntry(hash, node)
	word, mask := t.index.Load().filterBits(hash)
	word.Or(mask)
	t.publish(node, n)
}

// newKey stores the first entry of a key, whose node will be nodes[n].
func (t *Table) newKey(e *kv.Entry, n int) ref {
	t.births.note(n, e.Seq, t.lastBirth)
	t.lastBirth = e.Seq
	return t.newNode(e)
}

// publish lets readers reach a complete node, as nodes[n]. After each batch it does the
// work that Add has put off.
func (t *Table) publish(node ref, n int) {
	t.nodes[n] = node
	t.link(n)
	keys := n + 1
	t.keys.Store(int32(keys))
	if keys%batchNodes == 0 {
		t.indexBatch(keys)
		t.steerBacklog(keys)
		t.sortIfDue(keys)
	}
}

// nextRandom steps a xorshift generator.
func (t *Table) nextRandom() uint64 {
	t.random ^= t.random << 13
	t.random ^= t.random >> 7
	t.random ^= t.random << 17
	return t.random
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
