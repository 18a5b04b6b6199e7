package workload

import "sync/atomic"

// A version counts the writes to a slot. It goes up by versionStep, which leaves the low
// bits for a state's flags. It may wrap around.
type version uint32

const (
	versionStep          = 4
	firstVersion version = versionStep
)

// A state is what is known of a slot: the version of its last finished write,
// and two flags.
type state uint32

const (
	writing state = 1 // the next version is on its way to the engine
	present state = 2 // the last finished write was a put

	// filled is the state of a key that only the fill has written.
	filled = state(firstVersion) | present
)

func (s state) version() version { return version(s &^ (writing | present)) }

// newest returns the latest version that the engine may have been given.
func (s state) newest() version { return s.version() + version(s&writing)*versionStep }

// A model knows what a store should hold. Each possible key has a slot. A fill writes
// the even slots, and inserts go into the odd ones between them.
//
// A slot has one writer at a time, so its versions reach the engine in order. A read may
// therefore return only a version between the slot's state before the read and its state
// after. Deletes never run concurrently with reads.
type model struct {
	keys, slots int64
	order       shuffle // of the random fill, and of inserts

	// states holds each slot's state. It is nil while the store is exactly as a complete
	// fill left it, which saves each read a cache miss that would be charged to the
	// engine.
	states []atomic.Uint32

	_       [cacheLine]byte
	inserts atomic.Int64
}

func newModel(keys int64, seed uint64) *model {
	return &model{keys: keys, slots: 2 * keys, order: newShuffle(keys, seed)}
}

func (m *model) state(slot int64) state {
	if m.states == nil {
		// Even slots are filled and odd ones are empty. Multiplying avoids a branch.
		return filled * state(1-slot&1)
	}
	return state(m.states[slot].Load())
}

// clone returns a copy of what the model holds now. Nothing may be changing the model.
func (m *model) clone() *model {
	c := &model{keys: m.keys, slots: m.slots, order: m.order}
	c.inserts.Store(m.inserts.Load())
	if m.states != nil {
		c.empty()
		for slot := range m.slots {
			c.finish(slot, m.state(slot))
		}
	}
	return c
}

// empty records that the store holds nothing.
func (m *model) empty() { m.states = make([]atomic.Uint32, m.slots) }

// track allocates the states of a completely filled store, if they are not there yet. It
// must be called before claim, while nothing else uses the model.
func (m *model) track() {
	if m.states != nil {
		return
	}
	m.empty()
	for slot := int64(0); slot < m.slots; slot += 2 {
		m.finish(slot, filled)
	}
}

// claim makes the caller the slot's writer, and returns the version to write. It returns
// false if the slot already has a writer.
func (m *model) claim(slot int64) (version, bool) {
	old := state(m.states[slot].Or(uint32(writing)))
	return old.version() + versionStep, old&writing == 0
}

// finish records the outcome of a write, which ends the writer's claim.
func (m *model) finish(slot int64, s state) { m.states[slot].Store(uint32(s)) }

// next returns the first present slot at or beyond slot in the given direction, or false
// if there is none.
func (m *model) next(slot int64, dir direction) (int64, bool) {
	if m.states == nil {
		slot += slot & 1 * int64(dir)
		return slot, slot >= 0 && slot < m.slots
	}
	for ; slot >= 0 && slot < m.slots; slot += int64(dir) {
		if state(m.states[slot].Load())&present != 0 {
			return slot, true
		}
	}
	return slot, false
}

// count returns the number of keys that are present.
func (m *model) count() int64 {
	if m.states == nil {
		return m.keys
	}
	var n int64
	for slot := range m.slots {
		if m.state(slot)&present != 0 {
			n++
		}
	}
	return n
}
