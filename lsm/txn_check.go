package lsm

import (
	"errors"

	"github.com/varve/varve/internal/format/batch"
	"github.com/varve/varve/lsm/internal/txn"
)

// This file checks a transaction's reads against the commits that came after its
// snapshot. The last step of that check must be under the writer's lock. Whatever
// may take long, or wait for the disk, is done outside it, in rounds that each leave
// fewer commits unchecked.

// errCheckOutsideLock is the validator's answer when too much is left to check.
var errCheckOutsideLock = errors.New("varve: the transaction must catch up first")

// maxCheckRounds is how often a transaction leaves the writer's lock to catch up. A
// stream of bulk loads could keep it from ever finishing, so then it stays.
const maxCheckRounds = 8

// conflictCheck is the progress of a transaction's check.
type conflictCheck struct {
	checked uint64 // nothing that the transaction read was written up to here
	rounds  int
	// The commits after checked, up to backlogSeq, if the history had them.
	backlog    batch.Batch
	backlogSeq uint64
}

// commitChecked makes t's writes, unless something that it read has changed.
func (t *Txn) commitChecked() error {
	const fewWrites = 1000
	db := t.snapshot.db
	t.checked = t.snapshot.seq
	if db.catalog.Version().FlushedSeq <= t.checked && db.seq.Load()-t.checked <= fewWrites {
		err := db.write(&t.writes.ops, (*validator)(t))
		if !errors.Is(err, errCheckOutsideLock) {
			return err
		}
	}
	release := db.history.Hold()
	defer release()
	for {
		t.rounds++
		if err := t.checkOutsideLock(); err != nil {
			return err
		}
		err := db.write(&t.writes.ops, (*validator)(t))
		if !errors.Is(err, errCheckOutsideLock) {
			return err
		}
	}
}

// checkOutsideLock checks the commits so far, while other writers carry on.
func (t *Txn) checkOutsideLock() error {
	if t.backlogSeq <= t.checked {
		return t.catchUp()
	}
	if t.reads.WrittenBy(&t.backlog) {
		return ErrConflict
	}
	t.checked = t.backlogSeq
	t.backlog = batch.Batch{}
	return nil
}

// A validator is a Txn as a commit.Guard.
type validator Txn

// Check runs under the writer's lock, so no commit can follow the ones it sees.
func (v *validator) Check(earlier *batch.Batch) error {
	const fewKeys = 64
	db := v.snapshot.db
	if v.reads.Expired(db.cfg.now) || v.reads.WrittenBy(earlier) {
		return ErrConflict
	}
	seq := db.seq.Load()
	if seq == v.checked {
		return nil
	}
	recent, known := db.history.Since(v.checked, seq)
	switch {
	case !v.reads.Scanned() && v.reads.Keys() <= fewKeys && db.catalog.Version().FlushedSeq <= v.checked:
		return (*Txn)(v).catchUp() // A few lookups in the memtables are the cheapest way.
	case known && (len(recent.Data) <= txn.RecentBytes || v.rounds >= maxCheckRounds):
		if v.reads.WrittenBy(&recent) {
			return ErrConflict
		}
		return nil
	case known:
		v.backlog, v.backlogSeq = recent, seq
		return errCheckOutsideLock
	case v.rounds >= maxCheckRounds:
		return (*Txn)(v).catchUp()
	default:
		return errCheckOutsideLock
	}
}

// catchUp checks t's reads against the store itself, in which t's snapshot keeps a
// trace of every later write.
func (t *Txn) catchUp() error {
	db := t.snapshot.db
	// The sequence number comes first, so that the view has every write up to it. An
	// earlier view could lack a whole memtable, whose writes would pass as checked.
	seq := db.seq.Load()
	if seq == t.checked {
		return nil
	}
	v := db.refView()
	if v == nil {
		return ErrClosed
	}
	defer db.unref(v)
	for _, mem := range v.mems {
		if t.reads.WrittenInMemtable(mem, t.checked) {
			return ErrConflict
		}
	}
	if v.version.FlushedSeq > t.checked {
		written, err := t.reads.WrittenInTables(v.runs, db.tables.Cache(), t.checked)
		if err != nil {
			return err
		}
		if written {
			return ErrConflict
		}
	}
	t.checked = seq
	return nil
}
