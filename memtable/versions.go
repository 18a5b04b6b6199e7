package memtable

import (
	"encoding/binary"

	"github.com/varve/varve/internal/base/meter"
	"github.com/varve/varve/kv"
)

// A key's versions form a chain, newest first. A version is laid out as:
//
//	Seq<<8 | Kind, older version, value length, value
//
// A reader at an old sequence number must pass all the newer versions, and a hot
// key may have a million. So one overwrite in milestoneOdds, chosen at random,
// becomes a milestone, and has three more words below its ref:
//
//	previous milestone, jump, depth | version
//
// The jumps have the lengths of a skew-binary number (1, 1, 3, 1, 1, 3, 7, ...),
// which lets a reader pass any number of milestones in logarithmic time. Giving
// every version a jump would cost each overwrite several cache misses.
const (
	olderField    = 8
	valueLenField = 12
	versionBytes  = 16

	previousField = -12
	jumpField     = -8
	depthField    = -4

	milestoneBytes = 12

	milestoneFlag = 1 << 7 // in the byte of the Kind
	milestoneOdds = 16
)

// putVersion lays out e at the start of b. The older version is zero for a new key.
func putVersion(b []byte, e *kv.Entry, older ref) {
	binary.LittleEndian.PutUint64(b, e.Seq<<8|uint64(e.Kind))
	binary.LittleEndian.PutUint32(b[olderField:], uint32(older))
	binary.LittleEndian.PutUint32(b[valueLenField:], uint32(len(e.Value)))
	copy(b[versionBytes:], e.Value)
}

// newVersion stores an overwrite, in front of a chain, at the back of the free space.
func (t *Table) newVersion(e *kv.Entry, older ref) ref {
	t.back -= versionBytes + padded(len(e.Value))
	putVersion(t.arena[t.back:], e, older)
	version := ref(t.back / unit)
	if t.nextRandom()%milestoneOdds == 0 {
		t.makeMilestone(version)
	}
	return version
}

// makeMilestone turns a version into a milestone. It must be the one that was stored
// last, so that the space below it is free, and no reader may have seen it yet.
func (t *Table) makeMilestone(version ref) {
	previous := t.older(version)
	for previous != 0 && !t.isMilestone(previous) {
		previous = t.older(previous)
	}
	jump := previous
	if previous != 0 {
		// Two jumps of equal length in a row are covered by one.
		first := t.field(previous, jumpField)
		if first != 0 {
			second := t.field(first, jumpField)
			if t.depth(previous)-t.depth(first) == t.depth(first)-t.depth(second) {
				jump = second
			}
		}
	}
	t.back -= milestoneBytes
	t.arena[version.offset()] |= milestoneFlag
	t.setField(version, previousField, previous)
	t.setField(version, jumpField, jump)
	t.setField(version, depthField, t.depth(previous)+1)
}

// field returns a word of a version. Versions never change, so the load is a plain one.
func (t *Table) field(version ref, field int) ref {
	return ref(binary.LittleEndian.Uint32(t.arena[version.offset()+field:]))
}

func (t *Table) setField(version ref, field int, to ref) {
	binary.LittleEndian.PutUint32(t.arena[version.offset()+field:], uint32(to))
}

func (t *Table) older(version ref) ref { return t.field(version, olderField) }

func (t *Table) isMilestone(version ref) bool { return t.arena[version.offset()]&milestoneFlag != 0 }

// depth returns how many milestones the chain has from this one back, itself included.
// The depth of no milestone is zero.
func (t *Table) depth(milestone ref) ref {
	if milestone == 0 {
		return 0
	}
	return t.field(milestone, depthField)
}

func (t *Table) seqOf(version ref) uint64 {
	return binary.LittleEndian.Uint64(t.arena[version.offset():]) >> 8
}

// read sets e to the first version of a node, from the given one on, that is not
// above seq. It returns that version, or zero if there is none.
func (t *Table) read(node, version ref, seq uint64, e *kv.Entry) ref {
	for ; version != 0; version = t.passNewer(version, seq) {
		b := t.arena[version.offset():]
		tag := binary.LittleEndian.Uint64(b)
		if tag>>8 <= seq {
			end := versionBytes + int(binary.LittleEndian.Uint32(b[valueLenField:]))
			e.Key = t.key(node)
			e.Value = b[versionBytes:end:end]
			e.Seq = tag >> 8
			e.Kind = kv.Kind(tag) &^ milestoneFlag
			break
		}
	}
	return version
}

// passNewer takes one step back from a version that is above seq. The step is
// the longest that passes only versions which are above seq too.
func (t *Table) passNewer(version ref, seq uint64) ref {
	meter.Visit(1)
	if t.isMilestone(version) {
		for _, field := range [...]int{jumpField, previousField} {
			if to := t.field(version, field); to != 0 && t.seqOf(to) > seq {
				return to
			}
		}
	}
	return t.older(version)
}
