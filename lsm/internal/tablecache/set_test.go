package tablecache

import (
	"fmt"
	"io"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/varve/varve/bloom"
	"github.com/varve/varve/internal/format/catalog"
	"github.com/varve/varve/internal/testkit/simfs"
	"github.com/varve/varve/kv"
	"github.com/varve/varve/manifest"
	"github.com/varve/varve/sstable"
	"github.com/varve/varve/vfs"
)

// A setFixture is a Set with one run of tables, which have keysPerTable keys each.
type setFixture struct {
	*Set
	sim   *simfs.FS
	runs  []Run
	opens atomic.Int64
}

const keysPerTable = 100

func fixtureKey(i int) []byte { return fmt.Appendf(nil, "key%07d", i) }

func newSetFixture(t *testing.T, tables int, limits Limits) *setFixture {
	f := &setFixture{sim: simfs.New()}
	c := catalog.New(catalog.Dir{FS: f.sim, Path: "."}, new(manifest.Version))
	var run manifest.Run
	for table := range tables {
		meta := &manifest.Table{File: c.NewFile()}
		require.NoError(t, c.WriteFile(catalog.Table.Name(meta.Number), func(file vfs.File) (err error) {
			w := sstable.NewWriter(io.NewOffsetWriter(file, 0), sstable.WriterOptions{ID: meta.ID})
			for i := range keysPerTable {
				_ = w.Add(&kv.Entry{Key: fixtureKey(table*keysPerTable + i), Value: make([]byte, 100), Seq: 1, Kind: kv.Put})
			}
			meta.Properties, err = w.Finish()
			meta.Size = w.Size()
			return err
		}))
		run = append(run, meta)
	}
	var err error
	f.Set, err = NewSet(c, limits)
	require.NoError(t, err)
	t.Cleanup(f.Close)
	f.runs = f.Acquire(run)
	f.setReadTime(0)
	return f
}

// setReadTime makes each read take so long, by the clock of a synctest bubble.
func (f *setFixture) setReadTime(d time.Duration) {
	f.sim.SetHooks(simfs.Hooks{Stall: func(op simfs.Op) {
		switch op.Kind {
		case "open":
			f.opens.Add(1)
		case "read":
			time.Sleep(d)
		}
	}})
}

func (f *setFixture) readFile(t *testing.T, table int) {
	_, err := f.runs[0].Tables[table].file.ReadAt(make([]byte, 8), 0)
	assert.NoError(t, err)
}

func (f *setFixture) get(t *testing.T, i int) {
	var l sstable.Lookup
	key := fixtureKey(i)
	l.Begin(f.cache, key, bloom.Sum(key), kv.MaxSeq)
	defer l.End()
	if e, _, err := Find(f.runs, &l, key); e == nil {
		require.Fail(t, "a key is missing", "%s: %v", key, err)
	}
}

func TestReadsOverlapFullyWithMoreFilesThanMayBeOpen(t *testing.T) {
	const readers, reads, readTime = 64, 50, 2 * time.Millisecond
	for _, limit := range []int{100, 4} {
		synctest.Test(t, func(t *testing.T) {
			f := newSetFixture(t, 110, Limits{OpenFiles: limit})
			f.setReadTime(readTime)
			start := time.Now()
			var all sync.WaitGroup
			for range readers {
				all.Go(func() {
					for range reads {
						f.readFile(t, rand.IntN(110))
						assert.LessOrEqual(t, f.sim.Handles(), 2*limit)
					}
				})
			}
			all.Wait()
			require.LessOrEqual(t, f.sim.Handles(), limit)
			if limit > readers {
				require.Equal(t, reads*readTime, time.Since(start), "by the bubble's clock, no read waited for another")
				require.Less(t, f.opens.Load(), int64(readers*reads/5))
			}
		})
	}
}

func TestALoopOverSlightlyTooManyFilesReopensFewOfThem(t *testing.T) {
	const files, rounds = 110, 50
	f := newSetFixture(t, files, Limits{OpenFiles: 100})
	for i := range files * rounds {
		f.readFile(t, i%files)
	}
	require.Less(t, f.opens.Load(), int64(files*rounds/3))
}

func TestFilesInUseOutlastThoseThatAreNot(t *testing.T) {
	const hot, cold, rounds = 10, 100, 300
	f := newSetFixture(t, hot+cold, Limits{OpenFiles: 40})
	var hotOpens int64
	for round := range rounds {
		f.readFile(t, hot+round%cold)
		before := f.opens.Load()
		for i := range hot {
			f.readFile(t, i)
		}
		hotOpens += f.opens.Load() - before
	}
	require.Less(t, hotOpens, int64(hot+rounds/10), "eviction at random would give a quarter of the rounds")
}

func TestABusyStoreTakesOverTheDescriptorsOfAnIdleOne(t *testing.T) {
	const limit = 40
	idle, busy := newSetFixture(t, limit, Limits{OpenFiles: limit}), newSetFixture(t, limit-5, Limits{OpenFiles: limit})
	busy.pool = idle.pool
	for i := range limit {
		idle.readFile(t, i)
	}
	for i := range 100 * limit {
		busy.readFile(t, i%(limit-5))
	}
	require.Equal(t, limit-5, busy.sim.Handles())
	require.Equal(t, 5, idle.sim.Handles())
}

func TestStoresShareOneLimitOnMappedBytes(t *testing.T) {
	const files, mapBytes = 20, 30 << 10
	limits := Limits{OpenFiles: 100, MapBytes: mapBytes}
	a, b := newSetFixture(t, files, limits), newSetFixture(t, files, limits)
	require.Less(t, a.bytes, int64(mapBytes))
	require.Greater(t, a.bytes+b.bytes, int64(mapBytes))
	b.pool = a.pool
	for i := range files {
		a.readFile(t, i)
		b.readFile(t, i)
	}
	require.InDelta(t, mapBytes*0.95, a.pool.mappedBytes, mapBytes*0.05)
	a.Close()
	b.Close()
	require.Zero(t, a.pool.mappedBytes)
	require.Zero(t, a.pool.descriptors)
}

func TestFilesAreClosedToMakeRoomWhenTheProcessHasNoDescriptors(t *testing.T) {
	f := newSetFixture(t, 20, Limits{OpenFiles: 100})
	free := 8
	f.sim.SetHooks(simfs.Hooks{Fail: func(op simfs.Op) error {
		switch {
		case op.Kind == "open" && free == 0:
			return syscall.EMFILE
		case op.Kind == "open":
			free--
		case op.Kind == "close":
			free++
		}
		return nil
	}})
	for i := range 20 {
		f.readFile(t, i)
	}
}

func TestAReloadedTableKeepsItsCachedPages(t *testing.T) {
	const tables, gets = 55, 10_000
	f := newSetFixture(t, tables, Limits{OpenFiles: 100, CacheBytes: 4 << 20, RootBytes: 1 << 20})
	for i := range tables * keysPerTable {
		f.get(t, i)
	}
	allRoots, _, _ := f.Usage()
	f.Resize(4<<20, allRoots*10/11)

	before, reloads := f.cache.Stats(), 0
	for range gets {
		i := rand.IntN(tables * keysPerTable)
		if f.runs[0].Tables[i/keysPerTable].reader.Load() == nil {
			reloads++
		}
		f.get(t, i)
	}
	require.InDelta(t, gets/10, reloads, gets/20)
	require.Equal(t, before.Misses, f.cache.Stats().Misses)
	roots, _, _ := f.Usage()
	require.LessOrEqual(t, roots, allRoots*10/11)
}

// largeVersion makes a set that holds a run of many tables, each with a value
// file. It returns a function that replaces one of them as a compaction does.
func largeVersion(t testing.TB, tables int) (edit func()) {
	c := catalog.New(catalog.Dir{FS: simfs.New(), Path: "."}, new(manifest.Version))
	set, err := NewSet(c, Limits{})
	require.NoError(t, err)
	t.Cleanup(set.Close)
	newTable := func() *manifest.Table {
		return &manifest.Table{File: c.NewFile(), Values: []manifest.ValueFile{{File: c.NewFile()}}}
	}
	run := make(manifest.Run, tables)
	for i := range run {
		run[i] = newTable()
	}
	held := set.Acquire(run)
	return func() {
		run = slices.Clone(run)
		run[rand.IntN(tables)] = newTable()
		next := set.Acquire(run)
		set.Release(held)
		held = next
	}
}

func TestPublishingAVersionAllocatesNothingForEachTableThatStays(t *testing.T) {
	small, large := testing.AllocsPerRun(20, largeVersion(t, 20)), testing.AllocsPerRun(20, largeVersion(t, 20_000))
	require.Less(t, large, small+10)
}

func BenchmarkPublishingAVersionOf20000Tables(b *testing.B) {
	edit := largeVersion(b, 20_000)
	for b.Loop() {
		edit()
	}
}
