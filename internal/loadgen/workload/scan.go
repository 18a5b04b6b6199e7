package workload

import (
	"bytes"
	"cmp"
	"encoding/binary"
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

func (d direction) move(it Iterator) bool {
	if d == forward {
		return it.Next()
	}
	return it.Prev()
}

// seek plans reads of a number of entries from a random key on, each through a new
// iterator.
func seek(entries int64) planner {
	return func(s *store, cfg *Config, ops int64) task {
		p := newPicker(s.model, cfg, uniform)
		return task{ops: ops, step: func(w *worker) (int64, error) {
			it, err := w.engine.Iter(nil, nil)
			if err != nil {
				return 0, err
			}
			w.scanSlot = p.pick(&w.random)
			_, err = w.checkScan(it, it.SeekGE(w.keys.of(w.scanSlot)), forward, entries)
			return 1, cmp.Or(it.Close(), err)
		}}
	}
}

// scanAll plans a scan of the whole store by each worker. In a run by time, the scans
// repeat until time is up.
func scanAll(dir direction) planner {
	return func(s *store, cfg *Config, _ int64) task {
		t := task{ops: unlimited, opsEach: s.model.count(), timedPer: fmt.Sprintf("%d entries", chunkLen)}
		t.step = func(w *worker) (n int64, err error) {
			var valid bool
			if w.scan != nil {
				valid = dir.move(w.scan)
			} else if valid, err = w.startScan(dir); err != nil {
				return 0, err
			}
			n, err = w.checkScan(w.scan, valid, dir, chunkLen)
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

func (w *worker) startScan(dir direction) (valid bool, err error) {
	it, err := w.engine.Iter(nil, nil)
	if err != nil {
		return false, err
	}
	w.scan = it
	if dir == forward {
		w.scanSlot = 0
		return it.First(), nil
	}
	w.scanSlot = w.model.slots - 1
	return it.Last(), nil
}

func (w *worker) endScan() error {
	it := w.scan
	if it == nil {
		return nil
	}
	w.scan = nil
	return it.Close()
}

// checkScan checks up to limit entries, and returns how many it has checked. The
// iterator has just moved, and should be at the first key at or beyond w.scanSlot. No
// writer may be running.
func (w *worker) checkScan(it Iterator, valid bool, dir direction, limit int64) (n int64, err error) {
	if w.model.states == nil && w.values.size >= tagLen {
		n, valid = w.checkScanFast(it, valid, dir, limit-1)
	}
	for {
		slot, ok := w.model.next(w.scanSlot, dir)
		if !ok {
			return n, checkEnded(it, valid)
		}
		if err := w.checkEntry(it, valid, slot, w.model.state(slot)); err != nil {
			return n, err
		}
		w.scanSlot = slot + int64(dir)
		n++
		if n == limit {
			return n, nil
		}
		valid = dir.move(it)
	}
}

// checkScanFast is the fast path of checkScan, for a store that is as its fill left it.
// It moves past up to limit correct entries, and leaves the first doubtful one to
// checkScan. It makes the same checks with fewer calls, which would otherwise cost
// nearly as much as the engine's own step.
func (w *worker) checkScanFast(it Iterator, valid bool, dir direction, limit int64) (n int64, stillValid bool) {
	slot, _ := w.model.next(w.scanSlot, dir)
	slots := uint64(w.model.slots)
	p := w.values
	for ; valid && n < limit && uint64(slot) < slots; n++ {
		if !w.keys.matches(it.Key(), slot) {
			break
		}
		value := it.Value()
		if len(value) != p.size || binary.LittleEndian.Uint64(value) != p.tag(slot, firstVersion) ||
			!bytes.Equal(value[tagLen:], p.body(slot, firstVersion)) {
			break
		}
		slot += 2 * int64(dir)
		if dir == forward {
			valid = it.Next()
		} else {
			valid = it.Prev()
		}
	}
	w.scanSlot = slot
	w.readBytes += n * int64(w.keys.length+p.size)
	return n, valid
}

// concurrentScan checks up to limit entries from start on while other workers write. It
// records the slots' states in w.window before it opens the iterator. The keys that were
// present then must appear, and those written since may.
func (w *worker) concurrentScan(start, limit int64) error {
	w.window = w.window[:0]
	for slot, due := start, limit; due > 0 && slot < w.model.slots; slot++ {
		s := w.model.state(slot)
		w.window = append(w.window, s)
		if s&present != 0 {
			due--
		}
	}
	it, err := w.engine.Iter(nil, nil)
	if err != nil {
		return err
	}
	err = w.checkWindow(it, start, limit)
	return cmp.Or(it.Close(), err)
}

// checkWindow checks the iterator against the states that concurrentScan recorded.
func (w *worker) checkWindow(it Iterator, start, limit int64) error {
	valid := it.SeekGE(w.keys.of(start))
	for i, before := range w.window {
		slot := start + int64(i)
		if before&present == 0 {
			written := w.model.state(slot).newest() != before.version()
			if !written || !valid || !bytes.Equal(it.Key(), w.keys.of(slot)) {
				continue
			}
		}
		if err := w.checkEntry(it, valid, slot, before); err != nil {
			return err
		}
		limit--
		if limit == 0 {
			return nil
		}
		valid = it.Next()
	}
	return checkEnded(it, valid)
}

func (w *worker) checkEntry(it Iterator, valid bool, slot int64, before state) error {
	key := w.keys.of(slot)
	if !valid || !bytes.Equal(it.Key(), key) {
		return misplaced(it, valid, key)
	}
	return w.checkValue(key, it.Value(), slot, before)
}

// misplaced returns the error for an iterator that is not at the key want.
func misplaced(it Iterator, valid bool, want []byte) error {
	if !valid {
		return wrong(want, "was due, but the scan ended")
	}
	return wrong(want, fmt.Sprintf("was due, but the scan gave %q", it.Key()))
}

func checkEnded(it Iterator, valid bool) error {
	if valid {
		return wrong(it.Key(), "came after the scan should have ended")
	}
	return nil
}
