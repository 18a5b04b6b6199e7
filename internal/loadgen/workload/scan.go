package workload

import (
	"cmp"
	"context"
	"errors"
	"fmt"
)

type direction int64

const (
	forward  direction = 1
	backward direction = -1
)

// chunkLen is how many entries of a full scan are timed together, since one
// takes no longer than reading the clock does.
const chunkLen = 1000

// A pair is the entry that an iterator is at. Its key is nil if there is none.
type pair struct{ key, value []byte }

// current returns the entry after a seek, whose result is valid.
func current(it Iterator, valid bool) pair {
	if !valid {
		return pair{}
	}
	return pair{it.Key(), it.Value()}
}

// move moves the iterator by one key.
func (d direction) move(it Iterator) (at pair) {
	if d == forward {
		at.key, at.value = it.Next()
	} else {
		at.key, at.value = it.Prev()
	}
	return at
}

// shortScanLen is the number of entries in a short scan.
const shortScanLen = 50

// seek plans reads of a number of entries from a random key on, each through a new
// iterator.
func seek(entries int64) planner {
	return func(s *store, cfg *Config, ops int64) task {
		p := newPicker(s.model, cfg, uniform)
		return task{ops: ops, step: func(w *worker) (int64, error) {
			return 1, w.scanFrom(w.engine, p.pick(&w.random), entries)
		}}
	}
}

// A scannable is an Engine or a Snapshot.
type scannable interface {
	Iter(start, end []byte) (Iterator, error)
}

// scanFrom checks up to limit entries from slot on, through a new iterator.
func (w *worker) scanFrom(source scannable, slot, limit int64) error {
	it, err := source.Iter(nil, nil)
	if err != nil {
		return err
	}
	w.scanSlot = slot
	_, err = w.checkScan(it, current(it, it.SeekGE(w.keys.of(slot))), forward, limit)
	return cmp.Or(it.Close(), err)
}

// seekMissing plans scans of prefixes that no key has, each through a new iterator.
func seekMissing(s *store, cfg *Config, ops int64) task {
	p := newPicker(s.model, cfg, uniform)
	return task{ops: ops, step: func(w *worker) (int64, error) {
		prefix := w.keys.absentPrefix(p.pick(&w.random))
		it, err := w.engine.Iter(prefix, prefixEnd(w.keyBuf[:0], prefix))
		if err != nil {
			return 0, err
		}
		w.readBytes += int64(len(prefix))
		err = checkEnded(current(it, it.First()))
		return 1, cmp.Or(it.Close(), err)
	}}
}

// firstScan plans an untimed random fill and, with no pause, one short scan. An engine
// that leaves its memtable unsorted until it is scanned pays for that here.
func firstScan(s *store, cfg *Config, puts int64) task {
	p := newPicker(s.model, cfg, uniform)
	return task{
		ops: 1, writes: true,
		before: func(ctx context.Context, w *worker) error {
			return repeat(ctx, w, puts, fill(true, 1)(s, cfg, puts).step)
		},
		step: func(w *worker) (int64, error) {
			return 1, w.scanFrom(w.engine, p.pick(&w.random), shortScanLen)
		},
		after: func([]*worker, int64) { s.whole = true },
	}
}

// snapshotAgeDivisor gives the number of updates that make a snapshot old, as a fraction
// of the store's keys.
const snapshotAgeDivisor = 10

// scanOldSnapshot plans short scans of one snapshot, with untimed updates before them and
// in the background. The scans are checked against a copy of the model, so a scan that
// shows any of those updates fails.
func scanOldSnapshot(s *store, cfg *Config, ops int64) task {
	frozen := s.model.clone()
	p := newPicker(frozen, cfg, uniform)
	update := mix{update: 100}.plan(s, cfg, unlimited).step
	var snapshot Snapshot
	return task{
		ops: ops, writes: true, background: update,
		before: func(ctx context.Context, w *worker) (err error) {
			engine, ok := s.engine.(SnapshotEngine)
			if !ok {
				return fmt.Errorf("snapshots: %w", errors.ErrUnsupported)
			}
			if snapshot, err = engine.Snapshot(); err != nil {
				return err
			}
			return repeat(ctx, w, s.model.keys/snapshotAgeDivisor, update)
		},
		step: func(w *worker) (int64, error) {
			w.model = frozen
			return 1, w.scanFrom(snapshot, p.pick(&w.random), shortScanLen)
		},
		release: func() error {
			if snapshot == nil {
				return nil
			}
			return snapshot.Close()
		},
	}
}

// scanAll plans a scan of the whole store by each worker. In a run by time, the scans
// repeat until time is up.
func scanAll(dir direction) planner {
	return func(s *store, cfg *Config, _ int64) task {
		t := task{ops: unlimited, opsEach: s.model.count(), timedPer: fmt.Sprintf("%d entries", chunkLen)}
		t.step = func(w *worker) (n int64, err error) {
			var at pair
			if w.scan != nil {
				at = dir.move(w.scan)
			} else if at, err = w.startScan(dir); err != nil {
				return 0, err
			}
			n, err = w.checkScan(w.scan, at, dir, chunkLen)
			if err == nil && n == chunkLen {
				return n, nil
			}
			err = cmp.Or(w.endScan(), err)
			if err == nil && !cfg.runsByTime() {
				err = errFinished
			}
			return n, err
		}
		return t
	}
}

func (w *worker) startScan(dir direction) (pair, error) {
	it, err := w.engine.Iter(nil, nil)
	if err != nil {
		return pair{}, err
	}
	w.scan = it
	if dir == forward {
		w.scanSlot = 0
		return current(it, it.First()), nil
	}
	w.scanSlot = w.model.slots - 1
	return current(it, it.Last()), nil
}

func (w *worker) endScan() error {
	it := w.scan
	if it == nil {
		return nil
	}
	w.scan = nil
	return it.Close()
}
