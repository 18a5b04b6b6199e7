package lsm

import (
	"cmp"
	"errors"
	"sync/atomic"
	"time"

	"github.com/varve/varve/manifest"
)

// Stats describes a store. Counts run from Open.
type Stats struct {
	Levels    []LevelStats // by number, from 0; data settles in the last
	DiskBytes int64        // of tables and logs

	UserBytes       int64 // of the keys and values written
	LogBytes        int64 // written to logs
	FlushBytes      int64 // written by flushes
	CompactionBytes int64 // written by compactions
	Flushes         int64
	Compactions     int64
	Moves           int64 // of tables to a deeper level, with no rewrite

	Stalls    int64 // times that a writer waited for background work
	StallTime time.Duration

	MemtableBytes int64 // set aside; a memtable takes memory as it fills
	CacheBytes    int64 // of blocks, filters and index pages
	IndexBytes    int64 // of the roots of indexes

	// Busy says that background work is running or due. That includes the
	// tidying which starts a second after the last write, or after Open.
	Busy bool
	// Degraded is why writes or background work are failing, or nil. It clears
	// by itself once the cause is gone and the work has been retried.
	Degraded error
}

// LevelStats describes the tables of one level.
type LevelStats struct {
	Tables  int
	Bytes   int64
	Entries int64 // tombstones and old versions included
}

type counters struct {
	userBytes, logBytes, flushBytes, compactionBytes atomic.Int64
	flushes, compactions, moves                      atomic.Int64
	stalls, stallNanos                               atomic.Int64
}

func (c *counters) flushed(g *generation, run manifest.Run) {
	c.logBytes.Add(g.log.bytes())
	c.flushBytes.Add(run.Bytes())
	if !g.mem.Empty() {
		c.flushes.Add(1)
	}
}

// Stats returns the store's figures. It is cheap, and works after Close too.
func (db *DB) Stats() Stats {
	db.mu.Lock()
	defer db.mu.Unlock()
	c := &db.counters
	s := Stats{
		Levels:    make([]LevelStats, manifest.Levels),
		UserBytes: c.userBytes.Load(), LogBytes: c.logBytes.Load(),
		FlushBytes: c.flushBytes.Load(), CompactionBytes: c.compactionBytes.Load(),
		Flushes: c.flushes.Load(), Compactions: c.compactions.Load(), Moves: c.moves.Load(),
		Stalls: c.stalls.Load(), StallTime: time.Duration(c.stallNanos.Load()),
		CacheBytes: db.tables.Cache().Bytes(),
	}
	s.IndexBytes, s.DiskBytes = db.tables.Usage()
	for level, t := range db.mu.version.Tables {
		l := &s.Levels[level]
		l.Tables, l.Bytes, l.Entries = l.Tables+1, l.Bytes+t.Size, l.Entries+t.Entries
	}
	for _, g := range db.generations() {
		s.MemtableBytes += g.mem.Bytes()
		s.LogBytes += g.log.bytes()
		s.DiskBytes += g.log.bytes()
	}
	if db.closed.Load() || db.cfg.ReadOnly {
		return s
	}
	s.Busy = db.mu.flusher.busy || db.mu.compactor.busy || len(db.compacting) > 0 || db.mu.reaping > 0 ||
		db.mu.watching || db.idleAlarm.isSet.Load()
	s.Degraded = errors.Join(db.mu.flusher.err, db.mu.compactor.err, *cmp.Or(db.space.full.Load(), new(error)))
	return s
}
