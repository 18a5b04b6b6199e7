package config

import (
	"github.com/varve/varve/compaction"
	"github.com/varve/varve/lsm/internal/runwriter"
	"github.com/varve/varve/manifest"
)

const (
	maxTableBytes     = 128 << 20
	maxValueFileBytes = 1 << 30
	// minJobTables is how many tables a compaction job may always take.
	minJobTables = 12
)

// FileSizes are the limits on a store's new files, and on its compaction jobs.
type FileSizes struct {
	TableBytes     int64
	MaxTableBytes  int64 // for tables of long keys, which may pass TableBytes
	ValueFileBytes int64
	JobBytes       int64
}

// FileSizesFor returns the limits for a store like v that is about to grow by gain
// bytes, on a disk that has free bytes left.
func (c *Config) FileSizesFor(v *manifest.Version, gain, free int64) (s FileSizes) {
	var tableCount, tableBytes, storeBytes, boundBytes int64
	for _, t := range v.Tables {
		tableCount++
		tableBytes += t.Size
		storeBytes += t.Weight()
		boundBytes += int64(len(t.Smallest) + len(t.Largest))
	}
	// A compaction needs a few files' worth of free space, which is kept in reserve.
	// So files shrink with the disk, which keeps that reserve a small share of it.
	const filesPerDisk, minFileBytes = 128, 32 << 10
	diskLimit := max((storeBytes+gain+free)/filesPerDisk, minFileBytes)
	s.MaxTableBytes = min(maxTableBytes, diskLimit)
	forKeys := runwriter.TableBytesForBounds(boundBytes / max(tableCount, 1))
	s.TableBytes = min(max(c.fileBytes(tableBytes+gain), forKeys), s.MaxTableBytes)
	s.ValueFileBytes = min(c.fileBytes(storeBytes+gain), maxValueFileBytes, diskLimit)
	// A job has room for all that level 0 and the level under it hold when writers
	// are far ahead, unless the disk is too full for that.
	const jobMemtables = 64
	s.JobBytes = max(min(jobMemtables*c.MemtableBytes, free/2), minJobTables*s.TableBytes)
	return s
}

// fileBytes returns the size of each file, for files that hold totalBytes in all.
// Files grow with the store, which keeps the manifest small. They stop at a size
// that depends on the budget, which keeps jobs small, until they are so many that
// writing the manifest would cost more than the flush that it records.
func (c *Config) fileBytes(totalBytes int64) int64 {
	const fewFiles, manyFiles, fileMemtables = 64, 4096, 16
	return max(min(totalBytes/fewFiles, fileMemtables*c.MemtableBytes), totalBytes/manyFiles, c.MinTableBytes)
}

// Policy returns the part of a compaction policy that follows from the sizes.
func (c *Config) Policy(s FileSizes) compaction.Policy {
	return compaction.Policy{
		MemtableBytes:  c.MemtableBytes,
		TableKeys:      c.TableKeys,
		TableBytes:     s.TableBytes,
		ValueFileBytes: s.ValueFileBytes,
		JobBytes:       s.JobBytes,
	}
}
