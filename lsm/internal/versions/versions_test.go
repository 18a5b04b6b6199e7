package versions

import (
	"path/filepath"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/varve/varve/compaction"
	"github.com/varve/varve/internal/format/catalog"
	"github.com/varve/varve/internal/testkit/simfs"
	"github.com/varve/varve/kv"
	"github.com/varve/varve/lsm/internal/runwriter"
	"github.com/varve/varve/lsm/internal/tablecache"
	"github.com/varve/varve/manifest"
	"github.com/varve/varve/memtable"
)

// A fixture is a Set on a simulated disk, with a clock and pause points of its own.
type fixture struct {
	*Set
	t         *testing.T
	fs        *simfs.FS
	catalog   *catalog.Catalog
	now       int64
	pause     func(PausePoint)
	installed []*manifest.Version
}

func newFixture(t *testing.T) *fixture {
	f := &fixture{t: t, fs: simfs.New()}
	dir := catalog.Dir{FS: f.fs, Path: filepath.FromSlash("/store")}
	require.NoError(t, f.fs.MkdirAll(dir.Path))
	var err error
	f.catalog, err = catalog.Load(dir, catalog.Create)
	require.NoError(t, err)
	tables, err := tablecache.NewSet(f.catalog, tablecache.Limits{RootBytes: 1 << 20, OpenFiles: 16})
	require.NoError(t, err)
	f.Set = New(Options{
		Catalog: f.catalog, Tables: tables,
		Now:       func() int64 { return f.now },
		Installed: func(v *manifest.Version) { f.installed = append(f.installed, v) },
		Pause: func(point PausePoint) {
			if f.pause != nil {
				f.pause(point)
			}
		},
	})
	t.Cleanup(func() {
		f.Close()
		f.AwaitFreeing()
	})
	return f
}

func (f *fixture) addMemtable() *memtable.Table {
	mem, err := memtable.New(memtable.Options{Bytes: 64 << 10})
	require.NoError(f.t, err)
	f.AddMemtable(mem)
	return mem
}

// flushEdit writes a table with one entry, and returns the edit that adds it to level 0.
func (f *fixture) flushEdit(seq uint64) Edit {
	out := runwriter.Output{Catalog: f.catalog, TableBytes: 1 << 20, TableKeys: 100, ValueFileBytes: 1 << 20}
	written, err := out.Write(func(sink compaction.Sink) error {
		return sink.Add(&kv.Entry{Key: []byte("key"), Seq: seq, Kind: kv.Put}, true)
	})
	require.NoError(f.t, err)
	return Edit{Edit: manifest.Edit{FlushedSeq: seq, Tables: written.Run}}
}

func (f *fixture) addTable(seq uint64) *manifest.Table {
	edit := f.flushEdit(seq)
	require.NoError(f.t, f.Apply(edit))
	return edit.Tables[0]
}

func (f *fixture) remove(table *manifest.Table) {
	require.NoError(f.t, f.Apply(Edit{Edit: manifest.Edit{Remove: []uint64{table.Number}}}))
}

func (f *fixture) isOnDisk(table *manifest.Table) bool {
	f.AwaitFreeing()
	_, ok := f.fs.Files()[f.catalog.Join(catalog.Table.Name(table.Number))]
	return ok
}

func (f *fixture) flushedMemtableBytes() int64 {
	f.AwaitFreeing()
	_, flushed := f.MemtableBytes()
	return flushed
}

func TestAFlushReplacesAMemtableWithItsTablesInOneStep(t *testing.T) {
	f := newFixture(t)
	older, newer := f.addMemtable(), f.addMemtable()
	before := f.AcquireView()
	defer before.Release()
	edit := f.flushEdit(1)
	edit.Flushed = older
	require.NoError(t, f.Apply(edit))
	after := f.AcquireView()
	defer after.Release()

	require.Equal(t, []*memtable.Table{newer, older}, before.Memtables)
	require.Empty(t, before.Version.Level0)
	require.Equal(t, []*memtable.Table{newer}, after.Memtables)
	require.Len(t, after.Version.Level0, 1)
	require.Same(t, after.Version, f.installed[len(f.installed)-1])
}

func TestAFileIsDeletedWhenTheLastViewThatHasItIsReleased(t *testing.T) {
	f := newFixture(t)
	table := f.addTable(1)
	first := f.AcquireView()
	f.addMemtable()
	second := f.AcquireView()
	f.remove(table)
	second.Release()
	require.True(t, f.isOnDisk(table))
	first.Release()
	require.False(t, f.isOnDisk(table))
}

func TestAGetThatHasReachedTheTablesHoldsThemButNoMemtable(t *testing.T) {
	f := newFixture(t)
	table, mem := f.addTable(1), f.addMemtable()
	v, _, loan := f.Borrow()
	require.NoError(t, f.Apply(Edit{Edit: manifest.Edit{Remove: []uint64{table.Number}}, Flushed: mem}))
	require.Equal(t, mem.Bytes(), f.flushedMemtableBytes())

	loan.KeepOnlyTables(v)
	require.Zero(t, f.flushedMemtableBytes())
	require.True(t, f.isOnDisk(table))
	loan.Return()
	require.False(t, f.isOnDisk(table))
}

func TestAnEditThatCannotBeMadeDurableIsNotShown(t *testing.T) {
	f := newFixture(t)
	edit := f.flushEdit(7)
	edit.Flushed = f.addMemtable()
	f.fs.SetHooks(simfs.Hooks{Fail: func(simfs.Op) error { return syscall.EIO }})
	require.ErrorIs(t, f.Apply(edit), syscall.EIO)
	f.fs.SetHooks(simfs.Hooks{})

	v, seq := f.Acquire()
	defer v.Release()
	require.Zero(t, seq)
	require.Len(t, v.Memtables, 1)
	require.Empty(t, v.Version.Level0)
}

func TestAnIngestionAdvancesTheSequenceNumberAndAFlushNeverLowersIt(t *testing.T) {
	f := newFixture(t)
	f.addTable(5)
	require.EqualValues(t, 5, f.Seq())
	f.Publish(20)
	f.addTable(10)
	require.EqualValues(t, 20, f.Seq())
}

func TestTablesThatAreMergedWithinLevel0StayUnderNewerOnes(t *testing.T) {
	f := newFixture(t)
	oldest, replaced, newest := f.addTable(1), f.addTable(2), f.addTable(3)
	edit := f.flushEdit(2)
	edit.Remove, edit.Under = []uint64{replaced.Number}, replaced
	require.NoError(t, f.Apply(edit))
	require.Equal(t, []uint64{oldest.Number, edit.Tables[0].Number, newest.Number}, Numbers(f.Version().Level0))
	require.True(t, f.isOnDisk(newest))
}

func TestAcquireReturnsAViewThatHasEveryWriteUpToItsSequenceNumber(t *testing.T) {
	for _, point := range []PausePoint{BeforeViewLoad, AfterViewLoad} {
		f := newFixture(t)
		f.pause = func(at PausePoint) {
			if at == point && f.Seq() == 0 {
				f.addMemtable()
				f.Publish(1)
			}
		}
		v, seq := f.Acquire()
		require.EqualValues(t, 1, seq)
		require.Len(t, v.Memtables, 1)
		v.Release()
	}
}

func TestAMemtableIsRecycledOnlyWhileThatIsWantedAndFitsTheBudget(t *testing.T) {
	f := newFixture(t)
	flush := func(mem *memtable.Table) *memtable.Table {
		require.NoError(t, f.Apply(Edit{Flushed: mem}))
		f.AwaitFreeing()
		return f.TakeRecycled()
	}
	first, second := f.addMemtable(), f.addMemtable()
	require.Nil(t, flush(first))
	f.RecycleMemtables(true)
	third, _ := f.addMemtable(), f.addMemtable()
	require.Nil(t, flush(second), "two others are in use")
	require.Same(t, third, flush(third))
}

func TestAClosedSetHasNoViewAndKeepsItsFiles(t *testing.T) {
	f := newFixture(t)
	table := f.addTable(1)
	f.addMemtable()
	f.Close()
	borrowed, _, _ := f.Borrow()
	acquired, _ := f.Acquire()
	require.Nil(t, borrowed)
	require.Nil(t, acquired)
	require.True(t, f.isOnDisk(table))
	held, _ := f.MemtableBytes()
	require.Zero(t, held)
}

func (f *fixture) snapshotAt(seq uint64, now int64, ofTxn bool) *Snapshot {
	f.Publish(seq)
	f.now = now
	s := &Snapshot{OfTxn: ofTxn}
	f.OpenSnapshot(s)
	return s
}

func (f *fixture) horizonAt(now int64) Horizon {
	h, done := f.Horizon(now)
	done()
	return h
}

func TestTheHorizonKeepsWhatEachOpenSnapshotSees(t *testing.T) {
	f := newFixture(t)
	a, b := f.snapshotAt(1, 10, false), f.snapshotAt(5, 20, true)
	c, d := f.snapshotAt(5, 30, false), f.snapshotAt(9, 40, true)
	require.Equal(t, Horizon{Snapshots: []uint64{1, 5, 9}, Now: 10, TxnSeq: 5}, f.horizonAt(50))
	for _, s := range []*Snapshot{b, a, d} {
		f.CloseSnapshot(s)
	}
	require.Equal(t, Horizon{Snapshots: []uint64{5}, Now: 30, TxnSeq: kv.MaxSeq}, f.horizonAt(50))
	require.EqualValues(t, 5, f.OldestSnapshotSeq())
	f.CloseSnapshot(c)
	require.Equal(t, uint64(kv.MaxSeq), f.horizonAt(50).OldestSeq())
	require.Equal(t, uint64(kv.MaxSeq), f.OldestSnapshotSeq())
}

func TestAClockThatStepsBackShowsNothingThatAMergeIsDropping(t *testing.T) {
	f := newFixture(t)
	_, done := f.Horizon(100)
	require.EqualValues(t, 100, f.snapshotAt(1, 60, false).Now)
	done()
	require.EqualValues(t, 60, f.snapshotAt(1, 60, false).Now)
}
