//go:build linux

package costmodel

import "slices"

// A model knows which keys a store has, and how much data it and its snapshots can
// see. It holds a few bytes for each key, so that the process's memory is the store's.
//
// Time is cut into eras by the opening of snapshots: snapshot n is opened between
// era n and era n+1.
type model struct {
	shape      *shape
	valueBytes []int32  // by id; absent if the key has no value
	era        []uint16 // in which that value was written
	liveBytes  byteSize

	now           uint16
	openSnapshots []uint16
	// replaced is the bytes of the values that were written in one era and replaced in
	// a later one. The snapshots between those two see them.
	replaced map[[2]uint16]byteSize
}

const absent = -1

func newModel(s *shape) *model {
	return &model{
		shape:      s,
		valueBytes: slices.Repeat([]int32{absent}, s.keys),
		era:        slices.Repeat([]uint16{1}, s.keys),
		now:        1,
		replaced:   map[[2]uint16]byteSize{},
	}
}

func (m *model) has(id int) bool { return m.valueBytes[id] != absent }

func (m *model) entryBytes(id int) byteSize {
	if !m.has(id) {
		return 0
	}
	return byteSize(m.shape.keyBytes(id) + int(m.valueBytes[id]) + entryOverheadBytes)
}

// set gives a key a value of some size, or makes it absent.
func (m *model) set(id, valueBytes int) {
	if m.has(id) && m.era[id] != m.now {
		// A snapshot that keeps the old value also needs the tombstone that hides it.
		tombstone := byteSize(m.shape.keyBytes(id) + entryOverheadBytes)
		m.replaced[[2]uint16{m.era[id], m.now}] += m.entryBytes(id) + tombstone
	}
	m.liveBytes -= m.entryBytes(id)
	m.valueBytes[id], m.era[id] = int32(valueBytes), m.now
	m.liveBytes += m.entryBytes(id)
}

// openSnapshot returns the function that closes it.
func (m *model) openSnapshot() (closeSnapshot func()) {
	n := m.now
	m.now++
	m.openSnapshots = append(m.openSnapshots, n)
	return func() {
		m.openSnapshots = slices.DeleteFunc(m.openSnapshots, func(open uint16) bool { return open == n })
	}
}

// visibleBytes returns the data that the store and its open snapshots can see.
func (m *model) visibleBytes() byteSize {
	total := m.liveBytes
	for eras, size := range m.replaced {
		if slices.ContainsFunc(m.openSnapshots, func(n uint16) bool { return eras[0] <= n && n < eras[1] }) {
			total += size
		}
	}
	return total
}
