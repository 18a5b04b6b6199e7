package memtable

import (
	"encoding/binary"
	"errors"
	"sync/atomic"

	"github.com/varve/varve/internal/base/offheap"
	"github.com/varve/varve/kv"
)

var errTooLarge = errors.New("varve: a memtable cannot be that large")

// A ref is the offset of a node or a version in the arena, in units. Zero means none.
type ref uint32

// unit is the size of a ref in bytes, and the alignment of everything in the arena.
const unit = 4

func (r ref) offset() int { return int(r) * unit }

// A node is laid out as:
//
//	key length, newest version, key
const (
	newestField = 4
	nodeBytes   = 8 // without the key
)

// padded rounds n up to whole units.
func padded(n int) int { return (n + unit - 1) &^ (unit - 1) }

// newNode stores a key and its first version at the front of the free space. The two lie
// side by side, so that reading them costs one miss of the cache and of the TLB.
func (t *Table) newNode(e *kv.Entry) ref {
	at := t.front
	versionAt := at + nodeBytes + padded(len(e.Key))
	t.front = versionAt + versionBytes + padded(len(e.Value))
	b := t.arena[at:versionAt]
	binary.LittleEndian.PutUint32(b, uint32(len(e.Key)))
	// No reader can reach the node yet, so this store need not be atomic.
	binary.NativeEndian.PutUint32(b[newestField:], uint32(versionAt/unit))
	copy(b[nodeBytes:], e.Key)
	putVersion(t.arena[versionAt:], e, 0)
	return ref(at / unit)
}

// word returns a field of a node that may change while readers look at it.
func (t *Table) word(node ref, field int) *atomic.Uint32 {
	return offheap.Uint32(t.arena, node.offset()+field)
}

func (t *Table) newest(node ref) ref { return ref(t.word(node, newestField).Load()) }

func (t *Table) key(node ref) []byte {
	b := t.arena[node.offset():]
	end := nodeBytes + int(binary.LittleEndian.Uint32(b))
	return b[nodeBytes:end:end]
}

// prefetchNode starts to load a node, and the eight bytes of its key after the first skip.
func (t *Table) prefetchNode(node ref, skip int) {
	offheap.Prefetch(&t.arena[node.offset()])
	// The node's first version follows its key, so this is inside the arena.
	offheap.Prefetch(&t.arena[node.offset()+nodeBytes+skip+7])
}
