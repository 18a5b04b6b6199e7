package memtable

import (
	"encoding/binary"
	"errors"
	"sync/atomic"

	"github.com/varve/varve/internal/base/offheap"
)

var errTooLarge = errors.New("varve: a memtable cannot be that large")

// A ref is an offset in the arena, in units. Zero is none.
type ref uint32

const unit = 4

func (r ref) offset() int { return int(r) * unit }

// A node's tower of links lies below its ref, so that its key is at a fixed
// distance from the lowest links:
//
//	... next[1] next[0] | key length and height, prev, newest version, key
const (
	maxHeight   = 14
	prevField   = 4
	newestField = 8
	nodeBytes   = 12
)

func nextField(level int) int { return -unit * (level + 1) }

func padded(n int) int { return (n + unit - 1) &^ (unit - 1) }

func (t *Table) newNode(key []byte, height int) ref {
	at := t.front + unit*height
	t.front = at + nodeBytes + padded(len(key))
	binary.LittleEndian.PutUint32(t.arena[at:], uint32(height<<24|len(key)))
	copy(t.arena[at+nodeBytes:], key)
	return ref(at / unit)
}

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
	end := nodeBytes + int(binary.LittleEndian.Uint32(b)&(1<<24-1))
	return b[nodeBytes:end:end]
}

func (t *Table) heightOf(node ref) int { return int(t.arena[node.offset()+3]) }
