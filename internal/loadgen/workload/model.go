package workload

import "sync/atomic"

// A version counts the writes to a slot, in steps that leave room for a
// state's flags. It may wrap round.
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
	present state = 2

	filled = state(firstVersion) | present
)

func (s state) version() version { return version(s &^ (writing | present)) }

// newest is the latest version that the engine can have been given.
func (s state) newest() version { return s.version() + version(s&writing)*versionStep }

// A model knows what a store should hold. Each possible key has a slot. A fill
// writes the even slots, and inserts go into the odd ones between them.
//
// A slot has one writer at a time, so its versions reach the engine in order,
// and a read may return only those between the slot's state before the read and
// its state after. Deletes never run beside reads.
type model struct {
	keys, slots int64
	order       shuffle // of the random fill, and of inserts

	// states is nil for as long as the store is as a whole fill left it, which
	// spares each read a cache miss that is not the engine's.
	states []atomic.Uint32

	_       [cacheLine]byte
	inserts atomic.Int64
}

func newModel(keys int64, seed uint64) *model {
	return &model{keys: keys, slots: 2 * keys, order: newShuffle(keys, seed)}
}

func (m *model) state(slot int64) state {
	if m.states == nil {
		return filled * state(1-slot&1)
	}
	return state(m.states[slot].Load())
}

// empty records that the store holds nothing.
func (m *model) empty() { m.states = make([]atomic.Uint32, m.slots) }

// track must come before claim, while nothing else uses the model.
func (m *model) track() {
	if m.states != nil {
		return
	}
	m.empty()
	for slot := int64(0); slot < m.slots; slot += 2 {
		m.finish(slot, filled)
	}
}

// claim makes the caller the slot's writer, unless it has one, and returns the
// version to write.
func (m *model) claim(slot int64) (version, bool) {
	old := state(m.states[slot].Or(uint32(writing)))
	return old.version() + versionStep, old&writing == 0
}

func (m *model) finish(slot int64, s state) { m.states[slot].Store(uint32(s)) }

// next finds the first present slot from slot on. Past either end it gives false.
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

// count is the number of keys that are present.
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
