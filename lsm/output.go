package lsm

import (
	"github.com/varve/varve/compaction"
	"github.com/varve/varve/lsm/internal/garbage"
	"github.com/varve/varve/lsm/internal/runwriter"
	"github.com/varve/varve/lsm/internal/tablecache"
	"github.com/varve/varve/lsm/internal/throttle"
	"github.com/varve/varve/manifest"
	"github.com/varve/varve/sstable"
)

const (
	maxTableBytes     = 128 << 20
	maxValueFileBytes = 1 << 30
	// jobTables is the least that a compaction job may be limited to.
	jobTables = 12
)

// fileSizes are the limits on a store's new files, and on its compaction jobs.
type fileSizes struct {
	tableBytes, valueFileBytes int64
	maxTableBytes              int64 // for tables of long keys
	jobBytes                   int64
}

// sizesFor returns the limits for a store like v that is about to gain some bytes,
// on a disk with some bytes free.
func (c *config) sizesFor(v *manifest.Version, gain, free int64) (s fileSizes) {
	var tableCount, tableBytes, storeBytes, boundBytes int64
	for _, t := range v.Tables {
		tableCount++
		tableBytes += t.Size
		storeBytes += t.Weight()
		boundBytes += int64(len(t.Smallest) + len(t.Largest))
	}
	// Files shrink with the disk, which keeps the reserve small.
	diskLimit := max((storeBytes+gain+free)/128, 32<<10)
	s.maxTableBytes = min(maxTableBytes, diskLimit)
	forKeys := runwriter.TableBytesForBounds(boundBytes / max(tableCount, 1))
	s.tableBytes = min(max(c.fileBytes(tableBytes+gain), forKeys), s.maxTableBytes)
	s.valueFileBytes = min(c.fileBytes(storeBytes+gain), maxValueFileBytes, diskLimit)
	// A job has room for all that level 0 and the level under it hold when writers
	// are far ahead, unless the disk is too full for that.
	const jobMemtables = 64
	s.jobBytes = max(min(jobMemtables*c.memtableBytes, free/2), jobTables*s.tableBytes)
	return s
}

// fileBytes returns the size of each file, for files that hold some bytes in all.
// Files grow with the store, which keeps the manifest small. They stop at a size
// that depends on the budget, which keeps jobs small, until they are so many that
// writing the manifest would cost more than the flush that it records.
func (c *config) fileBytes(totalBytes int64) int64 {
	const fewFiles, manyFiles, fileMemtables = 64, 4096, 16
	return max(min(totalBytes/fewFiles, fileMemtables*c.memtableBytes), totalBytes/manyFiles, c.minTableBytes)
}

// policy returns the part of a compaction policy that follows from the sizes.
func (c *config) policy(s fileSizes) compaction.Policy {
	return compaction.Policy{
		MemtableBytes: c.memtableBytes, TableKeys: c.tableKeys,
		TableBytes: s.tableBytes, ValueFileBytes: s.valueFileBytes, JobBytes: s.jobBytes,
	}
}

// sizes returns the limits for the store, which is about to gain some bytes.
func (db *DB) sizes(gain int64) fileSizes {
	return db.cfg.sizesFor(db.catalog.Version(), gain, db.freeBytes())
}

// output says how to write new files, for a store that is about to gain some bytes.
func (db *DB) output(gain int64) runwriter.Output { return db.outputOf(db.sizes(gain)) }

func (db *DB) outputOf(s fileSizes) runwriter.Output {
	return runwriter.Output{
		Catalog: db.catalog, Compression: sstable.Compression(db.cfg.Compression), Values: db.tables.ValueFile,
		TableBytes: s.tableBytes, MaxTableBytes: s.maxTableBytes, TableKeys: db.cfg.tableKeys, ValueFileBytes: s.valueFileBytes,
	}
}

// scale weighs what new entries hide in all of the store's tables.
func (db *DB) scale() *garbage.Estimator {
	return garbage.NewEstimator(db.tables.Cache(), db.catalog.Version(), db.tableNotes, func(use func([]tablecache.Run)) {
		v := db.refView()
		defer db.unref(v)
		use(v.runs)
	})
}

// apply makes an edit durable, and then shows it to readers along with change.
func (db *DB) apply(edit manifest.Edit, change func()) error {
	return db.applyToLatest(func(*manifest.Version) manifest.Edit { return edit }, change)
}

// applyToLatest is apply for an edit that depends on the version that it changes.
func (db *DB) applyToLatest(edit func(*manifest.Version) manifest.Edit, change func()) error {
	db.editing.Lock()
	defer db.editing.Unlock()
	return db.catalog.Apply(edit(db.catalog.Version()), func(v *manifest.Version) {
		census := db.cfg.pacingCensus(v)
		db.publish(func() {
			db.mu.version = v
			db.mu.throttle.Garbage = throttle.GarbageRatio(census, db.cfg.memtableBytes)
			db.mu.throttle.Backlog = census.Backlog
			change()
		})
	})
}

// pacingCensus counts the work for which writers are slowed. It leaves out what has
// expired, and the garbage that snapshots may pin.
func (c *config) pacingCensus(v *manifest.Version) compaction.Census {
	// The backlog is the same for any bound on jobs.
	return compaction.Count(v, compaction.Policy{MemtableBytes: c.memtableBytes, JobBytes: 1})
}
