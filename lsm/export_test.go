package lsm

import "github.com/varve/varve/internal/base/offheap"

// OpenTiny opens a store with sizes far below those that any budget gives, so
// that a few kilobytes rotate logs, flush, compact, evict and reopen tables.
func OpenTiny(dir string, opts *Options) (*DB, error) {
	cfg, err := newConfig(opts)
	if err != nil {
		return nil, err
	}
	cfg.memtableBytes, cfg.minTableBytes, cfg.loaderBytes = 8<<10, 4<<10, 8<<10
	cfg.workers, cfg.mostWorkers = 3, 4
	cfg.limits.CacheBytes, cfg.limits.RootBytes, cfg.limits.OpenFiles = 0, 8<<10, 16
	return open(dir, cfg)
}

// largeMachine has the given cores, and memory for any budget.
func largeMachine(cores int) machine {
	memory := offheap.System{PhysicalBytes: 1 << 40, ContainerBytes: offheap.Unlimited, SpareAddressBytes: offheap.Unlimited}
	return machine{cores: cores, memory: memory, budgets: new(budgetLedger)}
}

// OpenWithCores returns an Open that sizes a store as on a machine with so many
// cores, and with memory for any budget.
func OpenWithCores(cores int) func(dir string, opts *Options) (*DB, error) {
	return func(dir string, opts *Options) (*DB, error) {
		cfg, err := newConfigOn(largeMachine(cores), opts)
		if err != nil {
			return nil, err
		}
		return open(dir, cfg)
	}
}

// OpenUnmapped opens a store as if it were larger than memory.
func OpenUnmapped(dir string, opts *Options) (*DB, error) {
	cfg, err := newConfig(opts)
	if err != nil {
		return nil, err
	}
	cfg.limits.MapBytes = 0
	return open(dir, cfg)
}

// CompactionWorkers returns how many a compaction would take now.
func (db *DB) CompactionWorkers() int { return db.compactionWorkers() }

// HoldCompactions keeps compactions from starting until release is called.
func (db *DB) HoldCompactions() (release func()) {
	db.compacting <- struct{}{}
	return func() { <-db.compacting }
}

// DeadPassed returns how many dead entries, or jumps over them, the last seek took.
func (it *Iterator) DeadPassed() int { return it.scan.dead }

// WalkedTheStore reports whether Commit had to look for conflicts in the store.
func (t *Txn) WalkedTheStore() bool { return t.checked != t.snapshot.seq }
