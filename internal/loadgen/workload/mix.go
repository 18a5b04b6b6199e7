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
	ranks  *zipf // nil: uniform
	recent bool
	spread shuffle // keeps hot keys apart, and unrelated to the order of the fill
}

func newPicker(m *model, cfg *Config, distribution string) *picker {
	distribution = cmp.Or(cfg.Distribution, distribution, uniform)
	p := &picker{model: m, recent: distribution == latest, spread: newShuffle(m.keys, ^cfg.Seed)}
	if distribution != uniform {
		p.ranks = newZipf(m.keys)
	}
	return p
}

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
	if nth < 0 {
		return 2 * m.order.at(m.keys+nth)
	}
	return m.insertSlot(nth)
}

// lookahead is how many slots are drawn before they are needed.
const lookahead = 8

// next picks a slot for w. A slot's state is seldom in the processor's cache,
// so slots are drawn early and their states fetched together, in one wait.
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
	if w.drawn++; i == 0 {
		for _, slot := range w.ahead {
			p.model.states[slot].Load()
		}
	}
	slot := w.ahead[i]
	w.ahead[i] = p.pick(&w.random)
	return slot
}

// insertSlot is where the nth insert goes. Once they are all used, it overwrites.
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

func (x *mix) step(w *worker, p *picker) error {
	slot, roll := p.next(w), w.random.below(100)
	if roll -= x.get; roll < 0 {
		return w.get(slot)
	}
	if roll -= x.getMissing; roll < 0 {
		return w.getMissing(slot)
	}
	if roll -= x.scan; roll < 0 {
		return w.racingScan(slot, 1+w.random.below(maxMixedScan))
	}
	if roll -= x.insert; roll < 0 {
		slot = w.model.insertSlot(w.model.inserts.Add(1) - 1)
	}

	// To wait for another writer would time the harness, so take another key.
	v, ok := w.model.claim(slot)
	for tries := 1; !ok; tries++ {
		if tries%8 == 0 {
			runtime.Gosched() // there may be more writers than keys
		}
		slot = p.pick(&w.random)
		v, ok = w.model.claim(slot)
	}
	var err error
	outcome := state(v) | present
	switch {
	case roll < x.update: // or an insert
		err = w.engine.Put(w.entry(slot, v))
	case roll < x.update+x.modify:
		if err = w.get(slot); err == nil {
			err = w.engine.Put(w.entry(slot, v))
		}
	default:
		outcome, err = state(v), w.delete(slot)
	}
	w.model.finish(slot, outcome)
	return err
}

func readWhileWriting(s *store, cfg *Config, ops int64) task {
	t := mix{get: 100}.plan(s, cfg, ops)
	t.background, t.writes = mix{update: 100}.plan(s, cfg, unlimited).step, true
	return t
}
