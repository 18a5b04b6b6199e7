package workload

import (
	"errors"
	"fmt"
)

const (
	txnReads  = 4
	txnWrites = 2 // of the first keys that the transaction reads
)

// A transaction is a worker's state for the txn workload, kept from one transaction to the
// next so that none allocates.
type transaction struct {
	w    *worker
	body func(Txn) error // t.run, whose method value would otherwise be allocated each time

	slots    [txnReads]int64
	before   [txnReads]state // of the slots, before the transaction began
	versions [txnWrites]version

	// An engine may keep the slices of a put until it commits, so each has its own.
	keys   [txnWrites]keyWriter
	values [txnWrites][]byte
}

// transact plans transactions that each get four uniform keys and overwrite two of them.
func transact(s *store, cfg *Config, ops int64) task {
	s.model.track()
	p := newPicker(s.model, cfg, uniform)
	return task{ops: ops, writes: true, step: func(w *worker) (int64, error) {
		engine, ok := w.engine.(TxnEngine)
		if !ok {
			return 0, fmt.Errorf("transactions: %w", errors.ErrUnsupported)
		}
		if w.txn == nil {
			w.txn = newTransaction(w)
		}
		t := w.txn
		t.choose(p)
		err := engine.Update(t.body)
		t.finish()
		return 1, err
	}}
}

func newTransaction(w *worker) *transaction {
	t := &transaction{w: w}
	t.body = t.run
	for i := range txnWrites {
		t.keys[i] = w.keys
		t.values[i] = make([]byte, w.values.bodySpacing, w.values.bodySpacing+cacheLine)
	}
	return t
}

// choose draws the slots, and claims those that will be written.
func (t *transaction) choose(p *picker) {
	w := t.w
	for i := range t.slots {
		t.slots[i] = p.next(w)
	}
	t.slots[0], t.versions[0] = p.claim(w, t.slots[0])

	// Workers that waited for a second claim while they held one could deadlock. In the rare
	// case that the second slot is taken, the first is written twice.
	v, ok := w.model.claim(t.slots[1])
	if !ok {
		t.slots[1] = t.slots[0]
		v = t.versions[0]
	}
	t.versions[1] = v

	for i, slot := range t.slots {
		t.before[i] = w.model.state(slot)
	}
}

// run is the body of the transaction. It may run again after a conflict.
func (t *transaction) run(txn Txn) error {
	w := t.w
	for i, slot := range t.slots {
		key := w.keys.of(slot)
		value, found, err := txn.Get(w.buf[:0], key)
		if err != nil {
			return err
		}
		if err := w.checkGet(key, value, found, slot, t.before[i]); err != nil {
			return err
		}
	}
	for i, v := range t.versions {
		slot := t.slots[i]
		if err := txn.Put(t.keys[i].of(slot), w.values.write(t.values[i], slot, v)); err != nil {
			return err
		}
	}
	return nil
}

// finish records the writes in the model, which ends the claims.
func (t *transaction) finish() {
	w := t.w
	w.putBytes += txnWrites * int64(w.keys.length+w.values.size)
	w.model.finish(t.slots[0], state(t.versions[0])|present)
	// Another worker may already have claimed the first slot, so it must not be finished twice.
	if t.slots[1] != t.slots[0] {
		w.model.finish(t.slots[1], state(t.versions[1])|present)
	}
}
