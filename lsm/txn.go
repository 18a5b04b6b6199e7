package lsm

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/varve/varve/lsm/internal/reads"
	"github.com/varve/varve/lsm/internal/txn"
)

// A Txn is an optimistic, serializable transaction, for one goroutine. It reads
// the store as it was at Begin, with its own writes on top, and holds up to
// 1 GiB of those in memory. A write that it refuses leaves it usable.
//
// It takes no lock. In place of that, Commit fails with ErrConflict if anything
// that it read has been written since Begin, or has expired: a key, an absent
// key, or the part of a range that an iterator passed. One that only reads,
// or only writes, never conflicts.
type Txn struct {
	_ [0]func() // not comparable, so it may gain any field

	db       *DB
	snapshot reads.Snapshot
	writes   Batch
	state    txn.State
	check    txn.Checker // set by commit
	managed  bool        // by Update
}

// Begin starts a transaction, which must end with Commit or Rollback.
func (db *DB) Begin() *Txn {
	t := &Txn{db: db}
	t.state.Writes = &t.writes.ops
	if !db.closed() {
		db.txns.History.TxnBegan()
		db.reads.OpenSnapshot(&t.snapshot, true)
	}
	return t
}

// maxTurns is how often Update retries while it makes others wait, before it gives up.
const maxTurns = 64

// Update runs fn in a transaction and commits it. An error from fn, which Update
// returns, or a panic rolls it back. After a conflict it runs fn again, so fn
// should have no other effect.
//
// After two conflicts, Update makes other Update calls wait to commit while it retries,
// so that it cannot starve. Such a turn holds them for at most a second or, if fn is
// slow, twice as long as it took, up to 30 s. Plain writes, and transactions from Begin,
// never wait for a turn. If Update loses 64 turns to those, it returns ErrConflict.
func (db *DB) Update(fn func(*Txn) error) error {
	if fn == nil {
		return errNilFunc
	}
	conflict, err := db.attempt(fn, false)
	if !conflict {
		return err
	}
	// The second attempt is timed, so that a turn can be made long enough for fn.
	start := time.Now()
	conflict, err = db.attempt(fn, false)
	took := time.Since(start)
	for turn := 0; conflict && turn < maxTurns; turn++ {
		stopped := db.turns.Take(db.scheduler.Context(), took, func() { conflict, err = db.attempt(fn, true) })
		if stopped != nil {
			return ErrClosed
		}
	}
	if conflict {
		return fmt.Errorf("%w (Update lost %d turns; make the other writes through Update too, or its function quicker)", err, maxTurns)
	}
	return err
}

// attempt runs fn once, in a transaction of its own.
func (db *DB) attempt(fn func(*Txn) error, hasTurn bool) (conflict bool, err error) {
	if db.closed() {
		return false, ErrClosed
	}
	t := db.Begin()
	t.managed = true
	defer t.end()
	if err := fn(t); err != nil {
		return false, err
	}
	if t.ended() && !db.closed() {
		return false, fmt.Errorf("%w (to roll an Update back, return an error in place of calling Rollback)", ErrClosed)
	}
	if hasTurn || t.writes.Len() == 0 {
		err = t.commit()
	} else if err = db.turns.Share(db.scheduler.Context(), t.commit); errors.Is(err, context.Canceled) {
		err = ErrClosed
	}
	return errors.Is(err, ErrConflict), err
}

// Commit ends the transaction, and makes its writes as DB.Write would.
func (t *Txn) Commit() error {
	if t.managed && !t.ended() {
		return errors.New("varve: Update commits its own transaction; return nil in place of calling Commit")
	}
	return t.commit()
}

func (t *Txn) commit() error {
	// The snapshot stays open until the check is over, since it is what keeps a trace of
	// every later write in the store.
	defer t.end()
	switch {
	case t.ended():
		return ErrClosed
	case t.writes.Len() == 0:
		return nil
	}
	reads := &t.state.Reads
	reads.Seal()
	if reads.Empty() || t.state.Unchecked {
		return t.db.write(&t.writes.ops, nil)
	}
	t.check = txn.NewChecker(&t.db.txns, reads, t.snapshot.Seq())
	err := t.db.write(&t.writes.ops, &t.check)
	if errors.Is(err, ErrConflict) {
		t.db.conflicts.Add(1)
	}
	return err
}

// IgnoreConflicts makes the commit succeed whatever the transaction reads, before
// the call or after. It is for a caller that keeps other writers out by itself.
func (t *Txn) IgnoreConflicts() { t.state.Unchecked = true }

// Rollback ends the transaction and drops its writes. It returns nil, and does
// nothing if the transaction has ended, so it can be deferred.
func (t *Txn) Rollback() error {
	t.end()
	return nil
}

// end frees what t holds, though the program may keep t itself.
func (t *Txn) end() {
	if t.snapshot.Close() {
		t.db.txns.History.TxnEnded()
	}
	t.state.Index.Release()
	t.state.Reads = txn.Reads{}
	t.writes = Batch{}
}

func (t *Txn) ended() bool { return t.snapshot.Ended() }

// Put is as for DB, once the transaction commits.
func (t *Txn) Put(key, value []byte) error { return t.PutExpiring(key, value, time.Time{}) }

// PutExpiring is as for DB, once the transaction commits.
func (t *Txn) PutExpiring(key, value []byte, at time.Time) error {
	t.snapshot.BeforeOwnPut(key)
	return t.add(func(b *Batch) { b.PutExpiring(key, value, at) })
}

// Delete is as for DB, once the transaction commits.
func (t *Txn) Delete(key []byte) error { return t.add(func(b *Batch) { b.Delete(key) }) }

// DeleteRange is as for DB, once the transaction commits.
func (t *Txn) DeleteRange(r Range) error { return t.add(func(b *Batch) { b.DeleteRange(r) }) }

// add makes one write to t's batch. A write that the batch refuses does not spoil it, as
// it would a Batch of the user's own.
func (t *Txn) add(write func(*Batch)) error {
	if t.ended() {
		return ErrClosed
	}
	if err := t.db.writable(); err != nil {
		return err
	}
	write(&t.writes)
	err := t.writes.err
	t.writes.err = nil
	return err
}

func (*Txn) isReader() {}

func (t *Txn) find(key, dst []byte, wantValue bool) reads.Answer {
	return t.snapshot.FindInTxn(&t.state, key, dst, wantValue)
}

// Get is as for DB.
func (t *Txn) Get(key []byte) ([]byte, error) { return t.AppendValue(nil, key) }

// AppendValue is as for DB.
func (t *Txn) AppendValue(dst, key []byte) ([]byte, error) { return t.find(key, dst, true).Value() }

// Has is as for DB.
func (t *Txn) Has(key []byte) (bool, error) { return t.find(key, nil, false).Has() }

// Expiry is as for DB.
func (t *Txn) Expiry(key []byte) (time.Time, error) { return t.find(key, nil, false).Expiry() }

// Iter is as for DB. The iterator sees the transaction's writes from before the
// call, and none from after it.
func (t *Txn) Iter(r Range) *Iterator {
	it := new(Iterator)
	t.snapshot.OpenIterator(&it.inner, &t.state, r.Start, r.End)
	return it
}
