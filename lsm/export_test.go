package lsm

import (
	"time"

	"github.com/varve/varve/internal/base/offheap"
	"github.com/varve/varve/lsm/internal/config"
	"github.com/varve/varve/lsm/internal/tablecache"
)

// An openFunc is like Open.
type openFunc = func(dir string, opts *Options) (*DB, error)

// openOn opens a store as on machine m, with a setup that change may adjust.
func openOn(m config.Machine, dir string, opts *Options, change func(*setup)) (*DB, error) {
	s, err := newSetup(opts, m)
	if err != nil {
		return nil, err
	}
	change(&s)
	return open(dir, s)
}

// OpenTiny opens a store with sizes far below those that any budget gives, so
// that a few kilobytes rotate logs, flush, compact, evict and reopen tables.
func OpenTiny(dir string, opts *Options) (*DB, error) {
	return openOn(config.ThisMachine(), dir, opts, func(s *setup) {
		s.MemtableBytes, s.MinTableBytes, s.LoaderBytes = 8<<10, 4<<10, 8<<10
		s.Workers, s.MostWorkers = 3, 4
		s.TableCache.CacheBytes, s.TableCache.RootBytes, s.TableCache.OpenFiles = 0, 8<<10, 16
	})
}

// OpenWithLimits returns an Open that lets change adjust the table cache's limits.
func OpenWithLimits(change func(*tablecache.Limits)) openFunc {
	return func(dir string, opts *Options) (*DB, error) {
		return openOn(config.ThisMachine(), dir, opts, func(s *setup) { change(&s.TableCache) })
	}
}

// OpenUnmapped opens a store as if it were larger than memory.
func OpenUnmapped(dir string, opts *Options) (*DB, error) {
	return openOn(config.ThisMachine(), dir, opts, func(s *setup) { s.TableCache.MapBytes = 0 })
}

// OpenWithFewKeysPerTable opens a store in which little data makes many tables.
func OpenWithFewKeysPerTable(dir string, opts *Options) (*DB, error) {
	return openOn(config.ThisMachine(), dir, opts, func(s *setup) { s.TableKeys = 100 })
}

// OpenNeverIdle opens a store that flushes only a full memtable, however slowly the
// test runs.
func OpenNeverIdle(dir string, opts *Options) (*DB, error) {
	return openOn(config.ThisMachine(), dir, opts, func(s *setup) { s.IdleDelay = time.Hour })
}

// OpenWithFrugalIterators opens a store whose iterators all act as if many others were open.
func OpenWithFrugalIterators(dir string, opts *Options) (*DB, error) {
	return openOn(config.ThisMachine(), dir, opts, func(s *setup) { s.IteratorBytes = 0 })
}

// LargeMachine has the given cores, and memory for any budget.
func LargeMachine(cores int) config.Machine {
	memory := offheap.System{PhysicalBytes: 1 << 40, ContainerBytes: offheap.Unlimited, SpareAddressBytes: offheap.Unlimited}
	return config.Machine{Cores: cores, Memory: memory, Ledger: new(config.Ledger)}
}

// OpenWithCores returns an Open that sizes a store as on a LargeMachine.
func OpenWithCores(cores int) openFunc {
	return func(dir string, opts *Options) (*DB, error) {
		return openOn(LargeMachine(cores), dir, opts, func(*setup) {})
	}
}

// OpenInContainer returns an Open whose stores share a container of their own.
func OpenInContainer(limitBytes int64) openFunc {
	m := LargeMachine(2)
	m.Memory.ContainerBytes = limitBytes
	return func(dir string, opts *Options) (*DB, error) { return openOn(m, dir, opts, func(*setup) {}) }
}

// SetLargeCost makes commits large, and so ingested as tables, from a cost in bytes.
// It must come before any write.
func (db *DB) SetLargeCost(cost int64) { db.pipeline.LargeCost = cost }

// BudgetInForce returns the store's share of the process's memory.
func (db *DB) BudgetInForce() int64 { return db.cfg.BudgetInForce() }

// FlushedMemtableBytes returns the size of the flushed memtables that readers hold.
func (db *DB) FlushedMemtableBytes() int64 {
	_, flushed := db.versions.MemtableBytes()
	return flushed
}

// CompactionWorkers returns how many a compaction would take now.
func (db *DB) CompactionWorkers() int { return db.compactor.Workers() }

// HoldCompactions keeps compactions from starting until release is called.
func (db *DB) HoldCompactions() (release func()) { return db.compactor.Hold() }

// WriterIsLocked reports whether any goroutine holds the writer's lock.
func (db *DB) WriterIsLocked() bool { return db.pipeline.IsCommitting() }

// DeadPassed returns how many dead entries, or jumps over them, the last seek took.
func (it *Iterator) DeadPassed() int { return it.inner.DeadPassed() }

// WalkedTheStore reports whether Commit had to look for conflicts in the store.
func (t *Txn) WalkedTheStore() bool { return t.check.CheckedSeq() > t.snapshot.Seq() }
