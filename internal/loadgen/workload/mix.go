package workload

import (
	"cmp"
	"runtime"
)

// The distributions from which keys are drawn.
const (
	uniform = "uniform"
	zipfian = "zipfian"
	latest  = "latest"
)

// A picker draws slots from a distribution.
type picker struct {
	model  *model
	ranks  *zipf   // nil for the uniform distribution
	recent bool    // a rank counts back from the latest insert
	spread shuffle // maps ranks to keys, so that hot keys are scattered
}

func newPicker(m *model, cfg *Config, distribution string) *picker {
	distribution = cmp.Or(cfg.Distribution, distribution, uniform)
	p := &picker{model: m, recent: distribution == latest, spread: newShuffle(m.keys, ^cfg.Seed)}
	if distribution != uniform {
		p.ranks = newZipf(m.keys)
	}
	return p
}

// pick draws one slot.
func (p *picker) pick(r *random) int64 {
	m := p.model
	if p.ranks == nil {
		return 2 * r.below(m.keys)
	}
	rank := p.ranks.rank(r.next())
	if !p.recent {
		return 2 * p.spread.at(rank)
	}
	nth := m.inserts.Load() - 1 - rank
	// A rank beyond the inserts goes on counting back through the keys of the fill.
	if nth < 0 {
		return 2 * m.order.at(m.keys+nth)
	}
	return m.insertSlot(nth)
}

// lookahead is how many slots are drawn before they are needed.
const lookahead = 8

// next returns w's next slot. A slot's state is seldom in the processor's cache, so
// slots are drawn ahead and their states are prefetched together, which overlaps the
// misses.
func (p *picker) next(w *worker) int64 {
	if p.model.states == nil {
		return p.pick(&w.random)
	}
	if w.drawn == 0 {
		for i := range w.ahead {
			w.ahead[i] = p.pick(&w.random)
		}
	}
	i := w.drawn % lookahead
	w.drawn++
	if i == 0 {
		for _, slot := range w.ahead {
			p.model.states[slot].Load()
		}
	}
	slot := w.ahead[i]
	w.ahead[i] = p.pick(&w.random)
	return slot
}

// claim makes w the writer of a slot, and returns it with the version to write. If
// another worker is writing the slot that w wants, waiting for it would be timed as the
// engine's latency, so w takes another key instead.
func (p *picker) claim(w *worker, want int64) (slot int64, v version) {
	slot = want
	v, ok := w.model.claim(slot)
	for tries := 1; !ok; tries++ {
		if tries%8 == 0 {
			runtime.Gosched() // There may be more writers than keys.
		}
		slot = p.pick(&w.random)
		v, ok = w.model.claim(slot)
	}
	return slot, v
}

// insertSlot returns the slot of the nth insert. Once all the odd slots are used,
// inserts overwrite them.
func (m *model) insertSlot(nth int64) int64 { return 2*m.order.at(nth%m.keys) + 1 }

// A mix gives the percentage of each kind of operation on a full store.
type mix struct {
	get, getMissing, scan          int64
	update, modify, insert, remove int64
	skew                           string
}

const maxMixedScan = 100 // as in YCSB

func (x mix) plan(s *store, cfg *Config, ops int64) task {
	t := task{ops: ops, writes: x.get+x.getMissing+x.scan < 100}
	if t.writes {
		s.model.track()
	}
	p := newPicker(s.model, cfg, x.skew)
	t.step = func(w *worker) (int64, error) { return 1, x.step(w, p) }
	return t
}

// step does one operation. It chooses the kind by subtracting each percentage from a
// roll of 0 to 99, until the roll is negative.
func (x *mix) step(w *worker, p *picker) error {
	slot := p.next(w)
	roll := w.random.below(100)
	roll -= x.get
	if roll < 0 {
		return w.get(slot)
	}
	roll -= x.getMissing
	if roll < 0 {
		return w.getMissing(slot)
	}
	roll -= x.scan
	if roll < 0 {
		return w.concurrentScan(slot, 1+w.random.below(maxMixedScan))
	}
	roll -= x.insert
	if roll < 0 {
		slot = w.model.insertSlot(w.model.inserts.Add(1) - 1)
	}

	slot, v := p.claim(w, slot)
	var err error
	outcome := state(v) | present
	switch {
	case roll < x.update: // An insert, whose roll is negative, comes here too.
		err = w.engine.Put(w.entry(slot, v))
	case roll < x.update+x.modify:
		if err = w.get(slot); err == nil {
			err = w.engine.Put(w.entry(slot, v))
		}
	default:
		outcome = state(v)
		err = w.delete(slot)
	}
	w.model.finish(slot, outcome)
	return err
}

// readWhileWriting plans timed gets, with untimed updates in the background.
func readWhileWriting(s *store, cfg *Config, ops int64) task {
	t := mix{get: 100}.plan(s, cfg, ops)
	t.background = mix{update: 100}.plan(s, cfg, unlimited).step
	t.writes = true
	return t
}
