// Package runwriter writes the output of a flush, a compaction or a bulk load as a run of
// new tables.
//
// It cuts the stream of entries into tables of a bounded size, moves large values to value
// files, and works out what the manifest records about each table. It can also split a
// merge into subcompactions that run in parallel. It does not change the manifest: the
// caller either commits the new tables or discards their files.
package runwriter

import (
	"github.com/varve/varve/compaction"
	"github.com/varve/varve/internal/format/catalog"
	"github.com/varve/varve/internal/format/values"
	"github.com/varve/varve/lsm/internal/garbage"
	"github.com/varve/varve/manifest"
	"github.com/varve/varve/sstable"
)

// An Output says how to write new tables and value files.
type Output struct {
	Catalog     *catalog.Catalog
	Compression sstable.Compression
	// A table ends after the key with which it reaches TableBytes or TableKeys. The limit
	// on keys bounds the memory for its filter.
	TableBytes int64
	TableKeys  int
	// A value file ends before the value that would take it past ValueFileBytes.
	ValueFileBytes int64
	// MaxTableBytes, unless zero, lets tables of long keys grow past TableBytes, up
	// to this size. See TableBytesForBounds.
	MaxTableBytes int64
	// OneTable overrides all the limits on a table's size.
	OneTable bool
	// Scratch means that the tables will be read through once and deleted. They then use
	// the fast codec, have no filter and are not synced. Their value files are written as
	// usual, since the final tables will point into them.
	Scratch bool
	Load    uint64 // the id of the bulk load, if any: sstable.WriterOptions.LoadID

	// Values finds the files that the source points into.
	Values func(number uint64) (*values.File, error)
	// Evacuate has the numbers of the value files whose values are to be copied to new ones.
	Evacuate map[uint64]bool
	// Copied, if set, is told the size of each copied value. An error from it ends the writing.
	Copied func(bytes int64) error
	// Older, if set, makes an estimator of the garbage that the output hides in the tables
	// under it. It is called once for each subcompaction.
	Older func() *garbage.Estimator
}

// Written is a run of new tables.
type Written struct {
	manifest.Run
	Names []string // of its tables and new value files
	Size  int64    // of those files together
}

// Write writes what source gives to its sink as a run of tables, and syncs their files. If
// it fails, or source panics, it leaves no file behind.
func (o Output) Write(source func(compaction.Sink) error) (Written, error) {
	w := runWriter{Output: o}
	if o.Older != nil {
		w.estimator = o.Older()
	}
	finished := false
	defer func() { // It is deferred because a user's file system may panic.
		if !finished {
			w.file.abandon()
			w.valueFile.abandon()
			o.Catalog.Discard(w.Names...)
		}
	}()
	if err := source(&w); err != nil {
		return Written{}, err
	}
	if err := w.finishTable(nil); err != nil {
		return Written{}, err
	}
	finished = true
	return w.Written, nil
}

// TableBytesForBounds returns how large a table should be whose first and last keys
// have the given length together. Those keys stay in memory, and are written again
// with each manifest, so a store with long keys needs few tables.
func TableBytesForBounds(boundBytes int64) int64 { return 128 * boundBytes }
