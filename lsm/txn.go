package lsm

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/varve/varve/internal/format/batch"
	"github.com/varve/varve/kv"
	"github.com/varve/varve/lsm/internal/txn"
)

// A Txn is an optimistic, serializable transaction, for one goroutine. It reads
// the store as it was at Begin, with its own writes on top, and holds up to
// 1 GiB of those in memory. A write that it refuses leaves it usable.
//
// It takes no lock. In place of that, Commit fails with ErrConflict if anything
// that it read has been written since Begin, or has expired: a key, an absent
// key, or the stretch of a range that an iterator passed. One that only reads,
// or only writes, never conflicts.
type Txn struct {
	snapshot Snapshot
	writes   Batch
	index    txn.Index
	reads    txn.Reads
	conflictCheck
	managed   bool // by Update
	unchecked bool
}

// Begin starts a transaction, which must end with Commit or Rollback.
func (db *DB) Begin() *Txn {
	t := new(Txn)
	if !db.ended(nil) {
		db.openTxns.Add(1) // first, so that the history misses as little as it can
		t.snapshot.listed.OfTxn = true
		t.snapshot.open(db)
	}
	return t
}

const maxTurns = 64

// Update runs fn in a transaction and commits it. An error from fn, which Update
// returns, or a panic rolls it back. After a conflict it runs fn again, so fn
// should have no other effect.
//
// After two conflicts it takes turns: while it runs, other Updates wait to commit,
// so a hot key starves no one. A turn holds them for at most a second or, if fn is
// slow, twice as long as it took, up to 30 s. Plain writes, and transactions from
// Begin, never wait for a turn; if it loses 64 turns it returns ErrConflict.
func (db *DB) Update(fn func(*Txn) error) error {
	if fn == nil {
		return errNilFunc
	}
	again, err := db.attempt(fn, false)
	if !again {
		return err
	}
	start := time.Now()
	again, err = db.attempt(fn, false)
	for turn, needs := 0, time.Since(start); again && turn < maxTurns; turn++ {
		if db.turns.Take(db.ctx, needs, func() { again, err = db.attempt(fn, true) }) != nil {
			return ErrClosed
		}
	}
	if again {
		return fmt.Errorf("%w (Update lost %d turns; make the other writes through Update too, or its function quicker)", err, maxTurns)
	}
	return err
}

func (db *DB) attempt(fn func(*Txn) error, hasTurn bool) (conflict bool, err error) {
	if db.ended(nil) {
		return false, ErrClosed
	}
	t := db.Begin()
	t.managed = true
	defer t.end()
	if err := fn(t); err != nil {
		return false, err
	}
	if t.ended() && !db.ended(nil) {
		return false, fmt.Errorf("%w (to roll an Update back, return an error in place of calling Rollback)", ErrClosed)
	}
	if hasTurn || t.writes.Len() == 0 {
		err = t.commit()
	} else if err = db.turns.Share(db.ctx, t.commit); errors.Is(err, context.Canceled) {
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

func (t *Txn) commit() (err error) {
	defer t.end() // only then may the traces of later writes be dropped
	db := t.snapshot.db
	if t.ended() {
		return ErrClosed
	}
	if t.writes.Len() == 0 {
		return nil
	}
	t.reads.Seal()
	if t.reads.Empty() || t.unchecked {
		return db.write(&t.writes.ops, nil)
	}
	err = t.commitChecked()
	if errors.Is(err, ErrConflict) {
		db.counters.conflicts.Add(1)
	}
	return err
}

// IgnoreConflicts makes the commit succeed whatever the transaction reads, before
// the call or after. It is for a caller that keeps other writers out by itself.
func (t *Txn) IgnoreConflicts() { t.unchecked = true }

// Rollback ends the transaction and drops its writes. It returns nil, and does
// nothing if the transaction has ended, so it can be deferred.
func (t *Txn) Rollback() error {
	t.end()
	return nil
}

func (t *Txn) end() {
	if t.snapshot.end() {
		t.snapshot.db.openTxns.Add(-1)
	}
	t.index.Release()
	t.writes, t.reads = Batch{}, txn.Reads{}
	t.backlog = batch.Batch{}
}

func (t *Txn) ended() bool { return t.snapshot.db.ended(&t.snapshot) }

// Put is as for DB, once the transaction commits.
func (t *Txn) Put(key, value []byte) error { return t.PutExpiring(key, value, time.Time{}) }

// PutExpiring is as for DB, once the transaction commits.
func (t *Txn) PutExpiring(key, value []byte, at time.Time) error {
	t.snapshot.ownDeadRanges.Cut(key)
	return t.add(func(b *Batch) { b.PutExpiring(key, value, at) })
}

// Delete is as for DB, once the transaction commits.
func (t *Txn) Delete(key []byte) error { return t.add(func(b *Batch) { b.Delete(key) }) }

// DeleteRange is as for DB, once the transaction commits.
func (t *Txn) DeleteRange(r Range) error { return t.add(func(b *Batch) { b.DeleteRange(r) }) }

func (t *Txn) add(write func(*Batch)) (err error) {
	if t.ended() {
		return ErrClosed
	}
	if err = t.snapshot.db.writable(); err == nil {
		write(&t.writes)
		err, t.writes.err = t.writes.err, nil
	}
	return err
}

func (*Txn) isReader() {}

func (t *Txn) find(key, dst []byte, wantValue bool) answer {
	db := t.snapshot.db
	if t.ended() {
		return answer{dst: dst, err: ErrClosed}
	}
	var e kv.Entry
	if t.index.Update(&t.writes.ops) > 0 && t.index.Get(key, &e) {
		return db.judge(&t.snapshot, &e, dst, wantValue)
	}
	a := db.find(&t.snapshot, key, dst, wantValue)
	if t.unchecked {
		return a
	}
	if t.reads.Key(key); a.seq > 0 {
		t.reads.Found(a.expiry)
	}
	return a
}

// Get is as for DB.
func (t *Txn) Get(key []byte) ([]byte, error) { return t.AppendValue(nil, key) }

// AppendValue is as for DB.
func (t *Txn) AppendValue(dst, key []byte) ([]byte, error) { return t.find(key, dst, true).value() }

// Has is as for DB.
func (t *Txn) Has(key []byte) (bool, error) { return t.find(key, nil, false).has() }

// Expiry is as for DB.
func (t *Txn) Expiry(key []byte) (time.Time, error) { return t.find(key, nil, false).time() }

// Iter is as for DB. The iterator sees the transaction's writes from before the
// call, and none from after it.
func (t *Txn) Iter(r Range) *Iterator { return t.snapshot.db.iter(&t.snapshot, t, r) }
