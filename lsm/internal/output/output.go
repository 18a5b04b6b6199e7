// Package output writes the tables of an open store. It gives each flush, compaction and
// load a run writer that is sized for the store as it is now.
//
// Its functions take inputs and return new files. They change nothing that readers see:
// the caller commits the result with an edit, or discards it.
package output

import (
	"slices"

	"github.com/varve/varve/compaction"
	"github.com/varve/varve/internal/format/catalog"
	"github.com/varve/varve/kv"
	"github.com/varve/varve/lsm/internal/config"
	"github.com/varve/varve/lsm/internal/diskspace"
	"github.com/varve/varve/lsm/internal/garbage"
	"github.com/varve/varve/lsm/internal/runwriter"
	"github.com/varve/varve/lsm/internal/tablecache"
	"github.com/varve/varve/lsm/internal/versions"
	"github.com/varve/varve/manifest"
	"github.com/varve/varve/memtable"
)

// A Factory makes the run writers of one store. It is safe for any number of goroutines.
type Factory struct {
	Config   *config.Config
	Catalog  *catalog.Catalog
	Tables   *tablecache.Set
	Versions *versions.Set
	Disk     *diskspace.Guard
	// Notes is what the writers have learned of each table's garbage.
	Notes *garbage.Notes
}

// Sizes returns the limits on new files, for a store that is about to gain some bytes.
func (f *Factory) Sizes(gain int64) config.FileSizes {
	return f.Config.FileSizesFor(f.Versions.Version(), gain, f.Disk.FreeBytes())
}

// Sized returns an output of files with the given limits. It estimates no garbage.
func (f *Factory) Sized(s config.FileSizes) runwriter.Output {
	return runwriter.Output{
		Catalog:        f.Catalog,
		Compression:    f.Config.Compression,
		Values:         f.Tables.ValueFile,
		TableBytes:     s.TableBytes,
		MaxTableBytes:  s.MaxTableBytes,
		TableKeys:      f.Config.TableKeys,
		ValueFileBytes: s.ValueFileBytes,
	}
}

// OnTop returns an output of tables that will be newer than all of the store's, and
// will add about so many bytes to it.
func (f *Factory) OnTop(gain int64) runwriter.Output {
	out := f.Sized(f.Sizes(gain))
	out.Older = f.Estimator
	return out
}

// Estimator returns one of the garbage that new entries make in all of the store's
// tables. It holds a view only during each lookup, so that a long load keeps no
// replaced file on the disk.
func (f *Factory) Estimator() *garbage.Estimator {
	return garbage.NewEstimator(f.Tables.Cache(), f.Versions.Version(), f.Notes, func(use func([]tablecache.Run)) {
		v := f.Versions.AcquireView()
		defer v.Release()
		use(v.Runs)
	})
}

// EstimatorUnder is Estimator for entries that go to some level, and so lie over only the
// deeper ones. In level 0 they also lie over the tables that are older than oldestInput.
//
// Other jobs may be replacing those tables, so it too holds them only during each lookup.
func (f *Factory) EstimatorUnder(level int, oldestInput *manifest.Table) *garbage.Estimator {
	var runs []tablecache.Run
	var runsOf *manifest.Version
	return garbage.NewEstimator(f.Tables.Cache(), f.Versions.Version(), f.Notes, func(use func([]tablecache.Run)) {
		v, _, loan := f.Versions.Borrow()
		defer loan.Return()
		loan.KeepOnlyTables(v)
		if v.Version != runsOf {
			runs, runsOf = f.Tables.Acquire(RunsUnder(v.Version, level, oldestInput)...), v.Version
			f.Tables.Release(runs) // Any view of this version keeps them.
		}
		use(runs)
	})
}

// RunsUnder returns the runs of v, newest first, that lie under what a job writes to a
// level. oldestInput matters only for level 0, and must then be in it.
func RunsUnder(v *manifest.Version, level int, oldestInput *manifest.Table) []manifest.Run {
	if level > 0 {
		return v.Deeper[level+1:]
	}
	older := v.Level0[:slices.Index(v.Level0, oldestInput)]
	return append(manifest.Stack(older), v.Deeper[1:]...)
}

// Flush writes a sealed memtable as a run of tables, with the versions that h needs.
// It tells progress of each share of the memtable, from 0 to 1, that it has read.
func (f *Factory) Flush(mem *memtable.Table, h versions.Horizon, progress func(share float64)) (runwriter.Written, error) {
	out := f.OnTop(0)
	// Each worker should have about a table's worth.
	workers := min(f.Config.Workers, int(mem.Fill()*float64(mem.Bytes()/out.TableBytes)+0.5))
	return out.WriteMerges(mem.Cuts(workers), func() compaction.Merge {
		m := MergeMemtables([]*memtable.Table{mem}, kv.AllVersions, f.Versions.Version())
		// Untraced stays zero, so a flush keeps every tombstone that is newer than a snapshot.
		// A compaction drops it later.
		m.Snapshots, m.Now = h.Snapshots, h.Now
		m.Progress = func(entries int, _ int64) error {
			progress(float64(entries) / float64(mem.Len()))
			return nil
		}
		return m
	})
}

// MergeMemtables returns a merge of what mems hold at seq, over the tables of v.
func MergeMemtables(mems []*memtable.Table, seq uint64, v *manifest.Version) compaction.Merge {
	m := compaction.Merge{Older: v.Runs()}
	for _, mem := range mems {
		m.AddMemtable(mem, seq)
	}
	return m
}
