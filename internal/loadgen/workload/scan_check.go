package workload

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"fmt"
)

// checkScan checks up to limit entries, and returns how many it has checked. The
// iterator has just moved to the given entry, which should be the first at or beyond
// w.scanSlot. Nothing may be changing w.model.
func (w *worker) checkScan(it Iterator, at pair, dir direction, limit int64) (n int64, err error) {
	if w.model.states == nil && w.values.size >= tagLen {
		n, at = w.checkScanFast(it, at, dir, limit-1)
	}
	for {
		slot, ok := w.model.next(w.scanSlot, dir)
		if !ok {
			return n, checkEnded(at)
		}
		if err := w.checkEntry(at, slot, w.model.state(slot)); err != nil {
			return n, err
		}
		w.scanSlot = slot + int64(dir)
		n++
		if n == limit {
			return n, nil
		}
		at = dir.move(it)
	}
}

// checkScanFast is the fast path of checkScan, for a store that is as its fill left it.
// It moves past up to limit correct entries, and leaves the first doubtful one to
// checkScan. It makes the same checks with fewer calls, which would otherwise cost
// as much as the engine's own step.
func (w *worker) checkScanFast(it Iterator, at pair, dir direction, limit int64) (n int64, _ pair) {
	first, _ := w.model.next(w.scanSlot, dir)
	remaining := first/2 + 1
	if dir == forward {
		remaining = w.model.keys - first/2
	}
	stride := 2 * int64(dir)
	end := first + stride*min(limit, remaining)

	slot := first
	key, value := at.key, at.value
	for ; slot != end; slot += stride {
		// The most common keys are two words, which need no call to compare.
		k := &w.keys
		if len(key) == 16 && k.length == 16 && k.layout == binaryTail {
			if [8]byte(key) != [8]byte(k.buf[:]) || binary.BigEndian.Uint64(key[8:]) != tail(uint64(2*slot), k.spacing) {
				break
			}
		} else if !k.matches(key, slot) {
			break
		}
		p := w.values
		if len(value) != p.size || binary.LittleEndian.Uint64(value) != p.tag(slot, firstVersion) ||
			!bytes.Equal(value[tagLen:], p.body(slot, firstVersion)) {
			break
		}
		if dir == forward {
			key, value = it.Next()
		} else {
			key, value = it.Prev()
		}
	}
	n = (slot - first) / stride
	w.scanSlot = slot
	w.readBytes += n * int64(w.keys.length+w.values.size)
	return n, pair{key, value}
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
	at := current(it, it.SeekGE(w.keys.of(start)))
	for i, before := range w.window {
		slot := start + int64(i)
		if before&present == 0 {
			written := w.model.state(slot).newest() != before.version()
			if !written || !w.keys.matches(at.key, slot) {
				continue
			}
		}
		if err := w.checkEntry(at, slot, before); err != nil {
			return err
		}
		limit--
		if limit == 0 {
			return nil
		}
		at = forward.move(it)
	}
	return checkEnded(at)
}

func (w *worker) checkEntry(at pair, slot int64, before state) error {
	if !w.keys.matches(at.key, slot) {
		return misplaced(at, w.keys.of(slot))
	}
	return w.checkValue(at.key, at.value, slot, before)
}

// misplaced returns the error for an iterator that is not at the key want.
func misplaced(at pair, want []byte) error {
	if at.key == nil {
		return wrong(want, "was due, but the scan ended")
	}
	return wrong(want, fmt.Sprintf("was due, but the scan gave %q", at.key))
}

func checkEnded(at pair) error {
	if at.key != nil {
		return wrong(at.key, "came after the scan should have ended")
	}
	return nil
}
