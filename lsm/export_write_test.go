package lsm

import "time"

// SetLargeCost makes commits large, and so ingested as tables, from a cost in bytes.
// It must come before any write.
func (db *DB) SetLargeCost(cost int64) { db.largeCost = cost }

// OpenNeverIdle opens a store that flushes only a full memtable, however slowly the
// test runs.
func OpenNeverIdle(dir string, opts *Options) (*DB, error) {
	cfg, err := newConfig(opts)
	if err != nil {
		return nil, err
	}
	cfg.idleDelay = time.Hour
	return open(dir, cfg)
}
