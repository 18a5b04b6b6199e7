package workload

import (
	"cmp"
	"fmt"
)

const batchLen = 1000

// fill plans a put of every key, perBatch at a time. It does not update the model while
// it runs. Only if it stops early does it record which keys it wrote.
func fill(shuffled bool, perBatch int64) planner {
	return func(s *store, _ *Config, ops int64) task {
		m := s.model
		slotOf := func(turn int64) int64 {
			if shuffled {
				turn = m.order.at(turn)
			}
			return 2 * turn
		}
		t := task{ops: ops, writes: true}
		t.step = func(w *worker) (int64, error) {
			return 1, w.engine.Put(w.entry(slotOf(w.turn(w.ops)), firstVersion))
		}
		if perBatch > 1 {
			t.timedPer = fmt.Sprintf("batch of %d", perBatch)
			t.step = func(w *worker) (int64, error) {
				if w.batch == nil {
					w.batch = w.engine.NewBatch()
				}
				n := min(perBatch, w.quota-w.ops)
				for i := range n {
					if err := w.batch.Put(w.entry(slotOf(w.turn(w.ops+i)), firstVersion)); err != nil {
						return 0, err
					}
				}
				return n, w.batch.Commit()
			}
		}
		t.after = func(workers []*worker, done int64) {
			s.whole = done == ops
			if s.whole {
				return
			}
			m.empty()
			for _, w := range workers {
				for n := range w.ops {
					m.finish(slotOf(w.turn(n)), filled)
				}
			}
		}
		return t
	}
}

// crashFill plans a random fill that is followed by a timed recovery. It is meant to be
// small enough that all of it is still in the write-ahead log.
func crashFill(s *store, cfg *Config, ops int64) task {
	t := fill(true, 1)(s, cfg, ops)
	t.crash = true
	return t
}

// fillLoad plans a random fill as one bulk load or, for an engine that has none, in
// batches.
func fillLoad(s *store, cfg *Config, ops int64) task {
	t := fill(true, batchLen)(s, cfg, ops)
	engine, ok := s.engine.(BulkEngine)
	if !ok {
		return t
	}
	batch := t.step
	t.step = func(w *worker) (int64, error) {
		if w.batch == nil {
			w.batch = &wholeLoad{engine.NewLoad(), w}
		}
		return batch(w)
	}
	return t
}

// A wholeLoad makes one bulk load look like a series of batches. It ignores every Commit
// but its worker's last.
type wholeLoad struct {
	Batch
	w *worker
}

func (l *wholeLoad) Commit() error {
	if l.w.quota-l.w.ops > batchLen {
		return nil
	}
	return l.Batch.Commit()
}

// queue plans rounds of a put, a read of the first key and a delete. That leaves a
// growing run of tombstones in front of the only live key, which each iterator has to
// get past.
func queue(s *store, _ *Config, ops int64) task {
	s.model.empty()
	return task{ops: ops, writes: true, step: func(w *worker) (int64, error) {
		slot := 2 * w.ops
		if err := w.engine.Put(w.entry(slot, firstVersion)); err != nil {
			return 0, err
		}
		it, err := w.engine.Iter(nil, nil)
		if err != nil {
			return 0, err
		}
		err = w.checkEntry(current(it, it.First()), slot, filled)
		if err = cmp.Or(it.Close(), err); err != nil {
			return 0, err
		}
		return 1, w.delete(slot)
	}}
}

func (w *worker) delete(slot int64) error {
	key := w.keys.of(slot)
	w.putBytes += int64(len(key))
	return w.engine.Delete(key)
}
