package memtable

import (
	"encoding/binary"
	"errors"
	"sync/atomic"

	"github.com/varve/varve/internal/base/offheap"
)

var errTooLarge = errors.New("varve: a memtable cannot be that large")

// A ref is the offset of a node or a version in the arena, in units. Zero means none:
// the head's tower lies there, so nothing else can.
type ref uint32

// unit is the size of a link in bytes, and the alignment of everything in the arena.
const unit = 4

func (r ref) offset() int { return int(r) * unit }

// A node's tower of links lies below its ref, so that the key and the lowest links,
// which a search reads most, are side by side whatever the height. The fields are
// offsets in bytes from the ref:
//
//	... next[1] next[0] | key length and height, prev, newest version, key
//
// The first word is little-endian, with the height in its top byte. Only level 0 is
// linked backwards.
const (
	maxHeight   = 14
	keyLenBits  = 24
	heightField = keyLenBits / 8
	prevField   = 4
	newestField = 8
	nodeBytes   = 12 // without the tower and the key
)

func nextField(level int) int { return -unit * (level + 1) }

// padded rounds n up to whole units.
func padded(n int) int { return (n + unit - 1) &^ (unit - 1) }

// newNode stores a node at the front of the free space. Its links and its newest
// version are not set, and in a reused table they are not zero either.
func (t *Table) newNode(key []byte, height int) ref {
	at := t.front + unit*height
	t.front = at + nodeBytes + padded(len(key))
	binary.LittleEndian.PutUint32(t.arena[at:], uint32(height<<keyLenBits|len(key)))
	copy(t.arena[at+nodeBytes:], key)
	return ref(at / unit)
}

// word returns a field of a node that may change while readers look at it.
func (t *Table) word(node ref, field int) *atomic.Uint32 {
	return offheap.Uint32(t.arena, node.offset()+field)
}

// initWord sets a link that no reader can reach yet, without an atomic store.
func (t *Table) initWord(node ref, field int, to ref) {
	binary.NativeEndian.PutUint32(t.arena[node.offset()+field:], uint32(to))
}

func (t *Table) next(node ref, level int) ref { return ref(t.word(node, nextField(level)).Load()) }
func (t *Table) prev(node ref) ref            { return ref(t.word(node, prevField).Load()) }
func (t *Table) newest(node ref) ref          { return ref(t.word(node, newestField).Load()) }

func (t *Table) key(node ref) []byte {
	b := t.arena[node.offset():]
	end := nodeBytes + int(binary.LittleEndian.Uint32(b)&(1<<keyLenBits-1))
	return b[nodeBytes:end:end]
}

func (t *Table) heightOf(node ref) int { return int(t.arena[node.offset()+heightField]) }
