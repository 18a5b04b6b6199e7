package lsm

import (
	"cmp"
	"errors"
	"sync/atomic"
	"time"

	"github.com/varve/varve/compaction"
	"github.com/varve/varve/kv"
	"github.com/varve/varve/manifest"
)

// Stats describes a store. Counts run from Open.
type Stats struct {
	Levels    []LevelStats // by number, from 0; data settles in the last
	DiskBytes int64        // of tables, value files and logs
	// ValueFiles hold the values of 1 KiB or more.
	ValueFiles     int
	ValueFileBytes int64
	GarbageBytes   int64 // about how much of the disk space could be freed

	UserBytes       int64 // of the keys and values written
	LogBytes        int64 // written to logs
	FlushBytes      int64 // written by flushes
	CompactionBytes int64 // written by compactions
	LoadBytes       int64 // written by bulk loads
	Flushes         int64
	Compactions     int64
	Moves           int64 // of tables to a deeper level, with no rewrite
	Conflicts       int64 // of transactions, those that Update ran again included

	ReadBytes int64 // from tables and value files, by readers and compactions
	// Of the blocks that gets and short scans wanted, those that the cache had
	// and lacked.
	CacheHits, CacheMisses int64
	// Of the looks for a key in a table that lacks it, those that the table's
	// filter spared and did not.
	FilterHits, FilterMisses int64

	// What is open, and for how long the oldest has been, by Options.Now. Each
	// keeps disk space from coming back.
	Snapshots, Iterators int // a transaction counts as a snapshot
	OldestReader         time.Duration

	Stalls    int64 // times that a writer waited for background work
	StallTime time.Duration

	// MemtableBytes is what has been set aside; a memtable takes memory as it fills.
	// It includes the flushed memtables that open iterators still hold.
	MemtableBytes int64
	CacheBytes    int64 // of blocks, filters and index pages
	IndexBytes    int64 // of the roots of indexes

	// Busy says that background work is running or due. That includes the
	// tidying which starts a second after the last write, or after Open.
	Busy bool
	// Degraded is why writes or background work are failing, or nil. It clears
	// by itself once the cause is gone and the work has been retried. Damage that
	// only a read or Verify has met is in their errors, and not here.
	Degraded error
}

// CacheHitRate returns the share of CacheHits, from 0 to 1.
func (s Stats) CacheHitRate() float64 { return rate(s.CacheHits, s.CacheMisses) }

// FilterHitRate returns the share of FilterHits, from 0 to 1.
func (s Stats) FilterHitRate() float64 { return rate(s.FilterHits, s.FilterMisses) }

func rate(hits, misses int64) float64 { return float64(hits) / float64(max(hits+misses, 1)) }

// LevelStats describes the tables of one level.
type LevelStats struct {
	Tables  int
	Bytes   int64
	Entries int64 // tombstones and old versions included
}

type counters struct {
	userBytes, loadBytes, logBytes, flushBytes, compactionBytes atomic.Int64
	flushes, compactions, moves, conflicts                      atomic.Int64
	stalls, stallNanos                                          atomic.Int64
}

func (c *counters) flushed(g *generation, bytes int64) {
	c.logBytes.Add(g.log.bytes())
	c.flushBytes.Add(bytes)
	if !g.mem.Empty() {
		c.flushes.Add(1)
	}
}

// Stats returns the store's figures. It is cheap, and works after Close too.
func (db *DB) Stats() Stats {
	if db.neverOpened() {
		return Stats{}
	}
	compactingForReads := db.readCompactions.isRunning() // first, since its work shows in the rest once it ends
	s, v := db.workStats()
	s.Busy = s.Busy || compactingForReads
	now, cache := db.cfg.now(), db.tables.Cache().Stats()
	s.CacheHits, s.CacheMisses, s.FilterHits, s.FilterMisses = cache.Hits, cache.Misses, cache.FilterHits, cache.FilterMisses
	for level, t := range v.Tables {
		l := &s.Levels[level]
		l.Tables, l.Bytes, l.Entries = l.Tables+1, l.Bytes+t.Size, l.Entries+t.Entries
	}
	for _, f := range v.ValueFiles() {
		s.ValueFiles, s.ValueFileBytes = s.ValueFiles+1, s.ValueFileBytes+f.Size
	}
	census := compaction.Count(v, compaction.Policy{OldestSeq: kv.MaxSeq, Now: now})
	s.GarbageBytes = min(census.TableGarbage+census.ValueGarbage, census.Bytes)

	oldest := now
	db.iterators.Each(func(l *lease) { s.Iterators, oldest = s.Iterators+1, min(oldest, l.openedAt) })
	db.snapshots.Each(func(since int64) { s.Snapshots, oldest = s.Snapshots+1, min(oldest, since) })
	s.OldestReader = time.UnixMilli(now).Sub(time.UnixMilli(oldest))
	return s
}

// workStats returns the figures that need db.mu, and the version of that moment.
func (db *DB) workStats() (Stats, *manifest.Version) {
	db.mu.Lock()
	defer db.mu.Unlock()
	c := &db.counters
	s := Stats{
		Levels:    make([]LevelStats, manifest.Levels),
		UserBytes: c.userBytes.Load(), LogBytes: c.logBytes.Load(), LoadBytes: c.loadBytes.Load(),
		FlushBytes: c.flushBytes.Load(), CompactionBytes: c.compactionBytes.Load(),
		Flushes: c.flushes.Load(), Compactions: c.compactions.Load(), Moves: c.moves.Load(),
		Stalls: c.stalls.Load(), StallTime: time.Duration(c.stallNanos.Load()),
		Conflicts: c.conflicts.Load(), CacheBytes: db.tables.Cache().Bytes(),
	}
	s.IndexBytes, s.DiskBytes, s.ReadBytes = db.tables.Usage()
	s.MemtableBytes = db.pinnedMemtableBytes()
	for _, g := range db.generations() {
		s.MemtableBytes += g.mem.Bytes()
		s.LogBytes += g.log.bytes()
		s.DiskBytes += g.log.bytes()
	}
	if db.closed.Load() || db.cfg.ReadOnly {
		return s, db.mu.version
	}
	s.Busy = db.mu.flusher.busy || db.mu.compactor.busy || len(db.compacting) > 0 || db.mu.reaping > 0 ||
		db.mu.watching || db.idleAlarm.isSet.Load()
	failing := errors.Join(db.mu.flusher.err, db.mu.compactor.err, *cmp.Or(db.space.full.Load(), new(error)))
	s.Degraded = cmp.Or(db.catalog.Lost(), failing)
	return s, db.mu.version
}
