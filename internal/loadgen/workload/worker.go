package workload

import (
	"errors"
	"fmt"
	"time"

	"github.com/HdrHistogram/hdrhistogram-go"
)

// ErrWrongAnswer is wrapped by the error of a run in which the engine returned
// something that it could not have held.
var ErrWrongAnswer = errors.New("wrong answer")

func wrong(key []byte, complaint string) error {
	return fmt.Errorf("%w: key %q %s", ErrWrongAnswer, key, complaint)
}

const cacheLine = 128 // the longest in common use

// A worker is one thread of load. Everything that it writes to is inside it or padded,
// so that workers do not share cache lines.
type worker struct {
	engine Engine
	prober ProbeEngine // the engine again, or nil if it is not one
	model  *model
	values *valuePool

	id, peers int64 // this is one of peers workers
	ops       int64 // the operations done so far
	quota     int64 // the operations to do in all

	random   random
	ahead    [lookahead]int64 // see picker.next
	drawn    uint64
	keys     keyWriter
	buf      []byte // a value on its way to or from the engine
	batch    Batch
	scan     Iterator // a full scan in progress
	scanSlot int64    // where the scan's next key is expected
	window   []state  // see concurrentScan
	keyBuf   []byte   // a key of a tree, or the end of a range
	txn      *transaction

	putBytes, readBytes int64
	latency             hdrhistogram.Histogram
	worst, ended        time.Duration

	_ [cacheLine]byte
}

func newWorker(s *store, id, peers int) *worker {
	prober, _ := s.engine.(ProbeEngine)
	return &worker{
		engine: s.engine, prober: prober, model: s.model, values: s.values, keys: s.keys,
		id: int64(id), peers: int64(peers),
		random:  random(s.seeds.next()),
		buf:     make([]byte, s.values.bodySpacing, s.values.bodySpacing+cacheLine),
		keyBuf:  make([]byte, 0, 1024),
		latency: *hdrhistogram.New(1, int64(maxLatency), 2),
	}
}

// turn returns the number of the worker's nth operation among those of all the workers,
// which take numbers in rotation.
func (w *worker) turn(n int64) int64 { return w.id + n*w.peers }

// entry builds the key and value for a put, and counts their bytes. They are valid until
// the worker's next operation.
func (w *worker) entry(slot int64, v version) (key, value []byte) {
	key, value = w.keys.of(slot), w.values.write(w.buf, slot, v)
	w.putBytes += int64(len(key) + len(value))
	return key, value
}

func (w *worker) get(slot int64) error {
	key, before := w.keys.of(slot), w.model.state(slot)
	value, found, err := w.engine.Get(w.buf[:0], key)
	if err != nil {
		return err
	}
	return w.checkGet(key, value, found, slot, before)
}

// checkGet checks the answer to a get of a slot that was in the given state before it.
func (w *worker) checkGet(key, value []byte, found bool, slot int64, before state) error {
	switch {
	case found:
		return w.checkValue(key, value, slot, before)
	case before&present != 0:
		return wrong(key, "is missing")
	}
	w.readBytes += int64(len(key))
	return nil
}

func (w *worker) getMissing(slot int64) (err error) {
	key := w.keys.after(slot)
	var found bool
	if w.prober != nil {
		found, err = w.prober.Probe(key)
	} else {
		_, found, err = w.engine.Get(w.buf[:0], key)
	}
	if err == nil && found {
		return wrong(key, "was found, but never written")
	}
	w.readBytes += int64(len(key))
	return err
}

// checkSlot gets a key while nothing writes. It also probes the key, since a Probe that
// found nothing at all would pass every timed call.
func (w *worker) checkSlot(slot int64) error {
	if err := w.get(slot); err != nil || w.prober == nil {
		return err
	}
	key := w.keys.of(slot)
	found, err := w.prober.Probe(key)
	if err == nil && found != (w.model.state(slot)&present != 0) {
		return wrong(key, "has one answer from a get and another from a probe")
	}
	return err
}

// checkValue accepts any version that has been current since the slot was in the given
// state, which the caller loaded before the read.
func (w *worker) checkValue(key, value []byte, slot int64, before state) error {
	w.readBytes += int64(len(key) + len(value))
	v := before.version()
	if before&present != 0 && w.values.matches(value, slot, v) {
		return nil
	}
	for newest := w.model.state(slot).newest(); v != newest; {
		v += versionStep
		if w.values.matches(value, slot, v) {
			return nil
		}
	}
	if before&present == 0 {
		return wrong(key, "was found, but is deleted or was never written")
	}
	return wrong(key, fmt.Sprintf("has a stale, damaged or misplaced value (%d bytes, starting %x)",
		len(value), value[:min(len(value), tagLen)]))
}
