package txn

import (
	"errors"
	"slices"

	"github.com/varve/varve/internal/format/batch"
	"github.com/varve/varve/lsm/internal/storeerr"
	"github.com/varve/varve/lsm/internal/versions"
	"github.com/varve/varve/sstable"
)

// A Store is what transactions are checked against.
type Store struct {
	Versions *versions.Set
	Cache    *sstable.Cache
	History  *History
	Now      func() int64
}

// ErrBehind is the answer of Check when too much is left to check under the writer's
// lock. The caller lets go of that lock, calls CatchUp, and tries again.
var ErrBehind = errors.New("varve: the transaction must catch up first")

// maxRounds is how often a transaction may let go of the writer's lock to catch up. A stream
// of bulk loads could keep it from ever finishing, so after that it does the rest of its
// check under the lock.
const maxRounds = 8

// A Checker checks a transaction's reads against the commits that came after its snapshot.
//
// The last step of that must be under the writer's lock, so that no commit can follow
// it. Whatever may take long, or wait for the disk, is done before, in CatchUp.
type Checker struct {
	store   *Store
	reads   *Reads
	checked uint64 // nothing that the transaction read was written up to here
	rounds  int    // calls of CatchUp
	// backlog has the writes after checked, up to backlogSeq. Check takes them from the
	// history and leaves them for CatchUp if they are too many.
	backlog    batch.Batch
	backlogSeq uint64
}

// NewChecker returns a checker of sealed reads, which were made at a snapshot that is
// still open.
func NewChecker(store *Store, reads *Reads, snapshotSeq uint64) Checker {
	return Checker{store: store, reads: reads, checked: snapshotSeq}
}

// CheckedSeq returns the sequence number up to which the store itself has been searched.
func (c *Checker) CheckedSeq() uint64 { return c.checked }

// IsShort reports whether so little has been written that Check is likely to need no CatchUp.
func (c *Checker) IsShort() bool {
	const fewWrites = 1000
	return c.uncheckedAreInMemtables() && c.store.Versions.Seq()-c.checked <= fewWrites
}

func (c *Checker) uncheckedAreInMemtables() bool {
	return c.store.Versions.Version().FlushedSeq <= c.checked
}

// CatchUp checks the commits so far, while other writers carry on.
func (c *Checker) CatchUp() error {
	c.rounds++
	if c.backlogSeq <= c.checked {
		return c.searchStore()
	}
	if c.reads.WrittenBy(&c.backlog) {
		return storeerr.ErrConflict
	}
	c.checked = c.backlogSeq
	c.backlog = batch.Batch{}
	return nil
}

// Check completes the check, and returns nil, ErrConflict or ErrBehind unless a read fails.
// It needs the writer's lock, and is given the earlier commits that readers cannot see yet.
func (c *Checker) Check(earlier []*batch.Batch) error {
	const fewKeys = 64
	if c.reads.Expired(c.store.Now) || slices.ContainsFunc(earlier, c.reads.WrittenBy) {
		return storeerr.ErrConflict
	}
	seq := c.store.Versions.Seq()
	if seq == c.checked {
		return nil
	}
	recent, known := c.store.History.Since(c.checked, seq)
	mustStay := c.rounds >= maxRounds
	switch {
	case !c.reads.Scanned() && c.reads.Keys() <= fewKeys && c.uncheckedAreInMemtables():
		return c.searchStore() // A few lookups in the memtables are the cheapest way.
	case known && (len(recent.Data) <= recentBytes || mustStay):
		if c.reads.WrittenBy(&recent) {
			return storeerr.ErrConflict
		}
		return nil
	case known:
		// The history has the writes, but they are too many to go through under the lock.
		c.backlog, c.backlogSeq = recent, seq
		return ErrBehind
	case mustStay:
		return c.searchStore()
	default:
		// The history lacks some writes, and a search of the store may wait for the disk.
		return ErrBehind
	}
}

// searchStore looks in the memtables and tables for a newer version of anything that was
// read. It misses none: while the transaction's snapshot is open, compactions keep the
// newest write after it to each key, even a tombstone.
func (c *Checker) searchStore() error {
	if c.store.Versions.Seq() == c.checked {
		return nil
	}
	v, seq := c.store.Versions.Acquire()
	if v == nil {
		return storeerr.ErrClosed
	}
	defer v.Release()
	for _, mem := range v.Memtables {
		if c.reads.WrittenInMemtable(mem, c.checked) {
			return storeerr.ErrConflict
		}
	}
	if v.Version.FlushedSeq > c.checked {
		written, err := c.reads.WrittenInTables(v.Runs, c.store.Cache, c.checked)
		if err != nil {
			return err
		}
		if written {
			return storeerr.ErrConflict
		}
	}
	c.checked = seq
	return nil
}
