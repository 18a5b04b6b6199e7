package lsm

import "github.com/varve/varve/lsm/internal/tablecache"

// OpenWithLimits returns an Open that lets change adjust the table cache's limits.
func OpenWithLimits(change func(*tablecache.Limits)) func(string, *Options) (*DB, error) {
	return func(dir string, opts *Options) (*DB, error) {
		cfg, err := newConfig(opts)
		if err != nil {
			return nil, err
		}
		change(&cfg.limits)
		return open(dir, cfg)
	}
}

// OpenInContainer returns an Open whose stores share a container of their own.
func OpenInContainer(limitBytes int64) func(string, *Options) (*DB, error) {
	m := largeMachine(2)
	m.memory.ContainerBytes = limitBytes
	return func(dir string, opts *Options) (*DB, error) {
		cfg, err := newConfigOn(m, opts)
		if err != nil {
			return nil, err
		}
		return open(dir, cfg)
	}
}

// BudgetInForce returns the store's share of the process's memory.
func (db *DB) BudgetInForce() int64 { return db.share.inForce.Load() }

// FlushedMemtableBytes returns the size of the flushed memtables that readers hold.
func (db *DB) FlushedMemtableBytes() int64 {
	db.mu.Lock()
	defer db.mu.Unlock()
	return db.pinnedMemtableBytes()
}
