package lsm

import (
	"cmp"
	"errors"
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

// Stats returns the store's figures. It is cheap, and works after Close too.
func (db *DB) Stats() Stats {
	var s Stats
	if db.neverOpened() {
		return s
	}
	// Health comes first, so that the counts of a store that is not Busy are final.
	db.addHealth(&s)
	db.addWork(&s)
	now := db.cfg.Now()
	db.addFiles(&s, now)
	db.addReaders(&s, now)
	return s
}

func (db *DB) addHealth(s *Stats) {
	if db.closed() || db.cfg.ReadOnly {
		return
	}
	// Each part is asked before those that it hands work on to, or that work could slip
	// between two answers.
	compacting := db.compactor.Busy()
	working, failure := db.scheduler.Status()
	s.Busy = compacting || working || db.versions.Freeing()
	s.Degraded = cmp.Or(db.catalog.Lost(), errors.Join(failure, db.disk.Refusal()))
}

func (db *DB) addWork(s *Stats) {
	writes := db.pipeline.Counts()
	s.UserBytes = writes.UserBytes
	s.LogBytes = writes.LogBytes
	s.FlushBytes = writes.FlushBytes
	s.Flushes = writes.Flushes
	s.DiskBytes += writes.UnflushedLogBytes

	compactions := db.compactor.Counts()
	s.Compactions = compactions.Compactions
	s.Moves = compactions.Moves
	s.CompactionBytes = compactions.WrittenBytes

	s.LoadBytes = db.loadBytes.Load()
	s.Conflicts = db.conflicts.Load()
	s.Stalls, s.StallTime = db.scheduler.Stalls()
}

func (db *DB) addFiles(s *Stats, now int64) {
	v := db.versions.Version()
	s.Levels = make([]LevelStats, manifest.Levels)
	for level, t := range v.Tables {
		l := &s.Levels[level]
		l.Tables++
		l.Bytes += t.Size
		l.Entries += t.Entries
	}
	for _, f := range v.ValueFiles() {
		s.ValueFiles++
		s.ValueFileBytes += f.Size
	}
	census := compaction.Count(v, compaction.Policy{OldestSeq: kv.MaxSeq, Now: now})
	s.GarbageBytes = min(census.TableGarbage+census.ValueGarbage, census.Bytes)

	var fileBytes int64
	s.IndexBytes, fileBytes, s.ReadBytes = db.tables.Usage()
	s.DiskBytes += fileBytes
}

func (db *DB) addReaders(s *Stats, now int64) {
	cache := db.tables.Cache().Stats()
	s.CacheHits, s.CacheMisses = cache.Hits, cache.Misses
	s.FilterHits, s.FilterMisses = cache.FilterHits, cache.FilterMisses
	s.CacheBytes = db.tables.Cache().Bytes()
	s.MemtableBytes, _ = db.versions.MemtableBytes()

	var firstIterator, firstSnapshot int64
	s.Iterators, firstIterator = db.reads.Iterators()
	s.Snapshots, firstSnapshot = db.versions.Snapshots()
	s.OldestReader = time.UnixMilli(now).Sub(time.UnixMilli(min(now, firstIterator, firstSnapshot)))
}
