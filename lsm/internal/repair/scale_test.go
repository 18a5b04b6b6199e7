package repair

import (
	"fmt"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/varve/varve/compaction"
	"github.com/varve/varve/internal/format/catalog"
	"github.com/varve/varve/kv"
	"github.com/varve/varve/lsm/internal/runwriter"
	"github.com/varve/varve/lsm/internal/tablecache"
	"github.com/varve/varve/manifest"
	"github.com/varve/varve/vfs"
)

// A callCounter counts the calls that name a file.
type callCounter struct {
	vfs.FS
	calls int
}

func (c *callCounter) Open(name string) (vfs.File, error) {
	c.calls++
	return c.FS.Open(name)
}

func (c *callCounter) List(dir string) ([]string, error) {
	names, err := c.FS.List(dir)
	c.calls += len(names)
	return names, err
}

// storeOfTables returns a store with n tables of one key each.
func storeOfTables(t testing.TB, n int) (catalog.Dir, manifest.Run) {
	dir := catalog.Dir{FS: vfs.Memory(), Path: "."}
	c, err := catalog.Load(dir, catalog.Create)
	require.NoError(t, err)
	out := runwriter.Output{Catalog: c, TableBytes: 1 << 20, TableKeys: 1}
	written, err := out.Write(func(sink compaction.Sink) (err error) {
		for i := 0; i < n && err == nil; i++ {
			err = sink.Add(&kv.Entry{Key: fmt.Appendf(nil, "key%07d", i), Seq: 1, Kind: kv.Put}, true)
		}
		return err
	})
	require.NoError(t, err)
	require.Len(t, written.Run, n)
	edit := manifest.Edit{FlushedSeq: 1, Level: manifest.Levels - 1, Tables: written.Run}
	require.NoError(t, c.Apply(edit, func(*manifest.Version) {}))
	return dir, written.Run
}

// losses each remove some files of a store, and return how many tables they lost.
var losses = map[string]func(catalog.Dir, manifest.Run) (int, error){
	"the manifest": func(dir catalog.Dir, _ manifest.Run) (int, error) { return 0, dir.Remove(catalog.ManifestName) },
	"every other table": func(dir catalog.Dir, run manifest.Run) (lost int, err error) {
		for ; 2*lost < len(run) && err == nil; lost++ {
			err = dir.Remove(catalog.Table.Name(run[2*lost].Number))
		}
		return lost, err
	},
}

var scaleOptions = Options{
	MemtableBytes: 1 << 20,
	Limits:        tablecache.Limits{CacheBytes: 1 << 20, RootBytes: 1 << 20, OpenFiles: 64},
	Output:        runwriter.Output{TableBytes: 1 << 20, TableKeys: 1 << 20, ValueFileBytes: 1 << 20},
}

func TestRepairOpensEachOfManyTablesAFewTimes(t *testing.T) {
	n := 20_000
	if testing.Short() {
		n = 500
	}
	for name, lose := range losses {
		dir, run := storeOfTables(t, n)
		lost, err := lose(dir, run)
		require.NoError(t, err)
		counter := &callCounter{FS: dir.FS}
		dir.FS = counter
		report, err := Run(t.Context(), dir, scaleOptions)
		require.NoError(t, err, name)
		require.Len(t, report.LostKeys, lost, name)
		require.Less(t, counter.calls, 8*n, name)
	}
}

// BenchmarkRepair shows whether the time for a table grows with their number.
func BenchmarkRepair(b *testing.B) {
	for name, lose := range losses {
		for _, n := range []int{5000, 20_000, 80_000} {
			b.Run(fmt.Sprintf("%s/%d", name, n), func(b *testing.B) {
				for b.Loop() {
					b.StopTimer()
					dir, run := storeOfTables(b, n)
					_, err := lose(dir, run)
					require.NoError(b, err)
					b.StartTimer()
					_, err = Run(b.Context(), dir, scaleOptions)
					require.NoError(b, err)
				}
				b.ReportMetric(float64(b.Elapsed().Nanoseconds())/float64(b.N*n), "ns/table")
			})
		}
	}
}
