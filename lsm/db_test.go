package lsm_test

import (
	"cmp"
	"context"
	"errors"
	"io/fs"
	"log"
	"log/slog"
	"math/rand/v2"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/varve/varve/internal/testkit/simfs"
	"github.com/varve/varve/lsm"
	"github.com/varve/varve/vfs"
)

// readDir returns the contents of the files in a directory on the disk.
func readDir(t testing.TB, dir string) map[string]string {
	t.Helper()
	entries, err := os.ReadDir(dir)
	require.NoError(t, err)
	files := map[string]string{}
	for _, e := range entries {
		data, err := os.ReadFile(filepath.Join(dir, e.Name()))
		require.NoError(t, err)
		files[e.Name()] = string(data)
	}
	return files
}

func TestOpenMakesTheDirectoryAndWritesOutliveClose(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "a", "b")
	db, err := lsm.Open(dir, nil)
	require.NoError(t, err)
	fill(t, db, 0, 10, 10)
	require.NoError(t, db.Close())
	requireContents(t, filled(0, 10, 10), open(t, dir, lsm.Options{MustExist: true}))
}

func TestABadOptionIsNamedAndNothingIsMade(t *testing.T) {
	for name, opts := range map[string]lsm.Options{
		"MemoryBudget": {MemoryBudget: 4<<20 - 1},
		"Sync is":      {Sync: 3},
		"SyncInterval": {SyncInterval: -1},
		"Compression":  {Compression: -1},
		"InMemory":     {InMemory: true, FS: vfs.Memory()},
	} {
		dir := filepath.Join(t.TempDir(), "store")
		_, err := lsm.Open(dir, &opts)
		require.ErrorContains(t, err, name)
		require.NoDirExists(t, dir)
	}
	_, err := lsm.Open("", nil)
	require.ErrorContains(t, err, "empty")
}

func TestMustExistAndReadOnlyMakeNoStore(t *testing.T) {
	for _, opts := range []lsm.Options{{MustExist: true}, {ReadOnly: true}} {
		empty := t.TempDir()
		for _, dir := range []string{empty, filepath.Join(empty, "absent")} {
			_, err := lsm.Open(dir, &opts)
			require.ErrorIs(t, err, fs.ErrNotExist)
		}
		require.Empty(t, readDir(t, empty))
	}
}

func TestReadersShareAStoreButNotWithAWriter(t *testing.T) {
	dir := t.TempDir()
	requireLocked := func(opts lsm.Options) {
		_, err := lsm.Open(dir, &opts)
		require.ErrorIs(t, err, lsm.ErrLocked)
	}
	writer := open(t, dir, lsm.Options{})
	fill(t, writer, 0, 10, 10)
	requireLocked(lsm.Options{})
	requireLocked(lsm.Options{ReadOnly: true})
	require.NoError(t, writer.Close())

	before := readDir(t, dir)
	readers := []*lsm.DB{open(t, dir, lsm.Options{ReadOnly: true}), open(t, dir, lsm.Options{ReadOnly: true})}
	for _, db := range readers {
		requireLocked(lsm.Options{})
		requireContents(t, filled(0, 10, 10), db)
		require.ErrorIs(t, db.Put(key(0), nil), lsm.ErrReadOnly)
		require.ErrorIs(t, db.Delete(key(0)), lsm.ErrReadOnly)
		require.ErrorIs(t, db.Compact(t.Context(), lsm.Range{}), lsm.ErrReadOnly)
		require.NoError(t, errors.Join(db.Sync(), db.Verify(t.Context()), db.Close()))
	}
	require.Equal(t, before, readDir(t, dir))
}

func TestReadOnlyShowsTheLogOfACrashedStoreAndChangesNothing(t *testing.T) {
	sim := crashedStore(t, 200)
	sim.SetHooks(simfs.Hooks{After: func(op simfs.Op) {
		if op.Changes() {
			t.Errorf("a read-only store did %v", op)
		}
	}})
	opts := onSim(sim, lsm.SyncAlways)
	opts.ReadOnly = true
	requireContents(t, filled(0, 200, 20), opener(lsm.OpenTiny).must(t, storeDir, opts))
}

func TestInMemoryTouchesNoDisk(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "store")
	db := open(t, dir, lsm.Options{InMemory: true, MemoryBudget: 4 << 20})
	fill(t, db, 0, 10000, 200)
	compact(t, db)
	requireContents(t, filled(0, 10000, 200), db)
	requireContents(t, nil, open(t, dir, lsm.Options{InMemory: true}))
	require.NoDirExists(t, dir)
}

func TestEveryCallAfterCloseGivesErrClosed(t *testing.T) {
	db, ctx := inMemory(t), t.Context()
	fill(t, db, 0, 10, 10)
	snapshot, it := db.Snapshot(), db.Iter(lsm.Range{})
	require.True(t, it.First())
	require.NoError(t, db.Close())
	require.NoError(t, db.Close())

	var b lsm.Batch
	b.Put(key(0), nil)
	require.False(t, it.Next())
	for i, err := range []error{
		db.Put(key(0), nil), db.Delete(key(0)), db.Write(&b), db.Sync(), db.Compact(ctx, lsm.Range{}), db.Verify(ctx),
		db.Checkpoint(ctx, t.TempDir()), db.View(func(lsm.Reader) error { return nil }), it.Err(), it.Close(),
	} {
		require.ErrorIs(t, err, lsm.ErrClosed, "call %d", i)
	}
	for _, r := range []lsm.Reader{db, snapshot, db.Snapshot()} {
		requireEnded(t, r)
	}
	require.NoError(t, snapshot.Close())
	require.Equal(t, 1, tableCount(db))
}

func requireEnded(t testing.TB, r lsm.Reader) {
	t.Helper()
	_, getErr := r.Get(key(0))
	dst, appendErr := r.AppendValue([]byte("dst"), key(0))
	_, hasErr := r.Has(key(0))
	_, scanErr := scan(r)
	for _, err := range []error{getErr, appendErr, hasErr, scanErr} {
		require.ErrorIs(t, err, lsm.ErrClosed)
	}
	require.Equal(t, "dst", string(dst))
}

func TestSlicesStayIntactAfterClose(t *testing.T) {
	db := open(t, t.TempDir(), lsm.Options{Sync: lsm.SyncNever})
	fill(t, db, 0, 1, 100)
	flush(t, db)
	fill(t, db, 1, 2, 100)
	var held [][]byte
	var open []*lsm.Iterator
	for i := range 2 { // from a table, and from the memtable
		it := db.Iter(lsm.Range{})
		require.True(t, it.SeekGE(key(i)))
		got, err := db.Get(key(i))
		require.NoError(t, err)
		held, open = append(held, it.Key(), it.Value(), got), append(open, it)
	}
	require.NoError(t, db.Close())
	require.Equal(t, [][]byte{key(0), value(0, 100), value(0, 100), key(1), value(1, 100), value(1, 100)}, held)
	for _, it := range open {
		require.NoError(t, it.Close())
	}
}

func TestWhenCloseRacesWithCallsEachWriteIsThereOrWasRefused(t *testing.T) {
	eachSyncMode(t, func(t *testing.T, mode lsm.SyncMode) {
		for round := range 10 {
			const writers = 4
			sim, closeNow := simfs.New(), make(chan struct{})
			db := openTiny(t, sim, mode)
			var total atomic.Int64
			var acked [writers]int
			var wg sync.WaitGroup
			untilClosed := func(call func() error) {
				wg.Go(func() {
					err := call()
					for ; err == nil; err = call() {
						runtime.Gosched() // or the calls that never block starve the writers
					}
					if !errors.Is(err, lsm.ErrClosed) {
						t.Error(err)
					}
				})
			}
			for w := range writers {
				untilClosed(func() (err error) {
					if i := w<<20 + acked[w]; total.Add(1) == int64(1+40*round) {
						close(closeNow)
					} else if err = db.Put(key(i), value(i, 100)); err == nil {
						acked[w]++
					}
					return err
				})
			}
			untilClosed(func() error { _, err := scan(db); return err })
			untilClosed(func() error { _, err := db.Has(key(1)); return err })
			untilClosed(func() error { return db.Compact(t.Context(), lsm.Range{}) })
			untilClosed(db.Sync)
			untilClosed(func() error { return db.Verify(t.Context()) })
			untilClosed(func() error { _, err := db.Estimate(lsm.Range{}); return err })
			untilClosed(func() error {
				return db.Update(func(txn *lsm.Txn) error {
					_, err := txn.Has(nil)
					return cmp.Or(err, txn.Delete(nil))
				})
			})
			<-closeNow
			wg.Go(func() { _ = db.Close() })
			require.NoError(t, db.Close())
			wg.Wait()

			var want state
			for w, n := range acked {
				want = append(want, filled(w<<20, w<<20+n, 100)...)
			}
			require.Zero(t, sim.Handles())
			requireContents(t, want, openTiny(t, sim, mode))
		}
	})
}

func TestLongCallsHeedTheirContext(t *testing.T) {
	db, dir := inMemory(t), filepath.Join(t.TempDir(), "copy")
	fill(t, db, 0, 10, 10)
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	for _, err := range []error{db.Compact(ctx, lsm.Range{}), db.Verify(ctx), db.Checkpoint(ctx, dir)} {
		require.ErrorIs(t, err, context.Canceled)
	}
	require.NoDirExists(t, dir)
}

func TestALongCallStopsWhenItsContextEndsMidway(t *testing.T) {
	for name, call := range map[string]func(*lsm.DB, context.Context) error{
		"Verify":     (*lsm.DB).Verify,
		"Compact":    func(db *lsm.DB, ctx context.Context) error { return db.Compact(ctx, lsm.Range{}) },
		"Checkpoint": func(db *lsm.DB, ctx context.Context) error { return db.Checkpoint(ctx, "/copy") },
	} {
		sim := simfs.New()
		db := openTiny(t, sim, lsm.SyncNever)
		fill(t, db, 0, 2000, 100)
		compact(t, db)
		fill(t, db, 0, 2000, 101)
		ctx, cancel := context.WithCancel(t.Context())
		var calls atomic.Int32
		sim.SetHooks(simfs.Hooks{Stall: func(simfs.Op) {
			if calls.Add(1) == 5 {
				cancel()
			}
		}})
		require.ErrorIs(t, call(db, ctx), context.Canceled, name)
		cancel()
		requireContents(t, filled(0, 2000, 101), db)
	}
}

func TestEveryKindOfWriteIsRefusedWhenReadOnly(t *testing.T) {
	dir, opts := t.TempDir(), lsm.Options{ReadOnly: true}
	require.NoError(t, open(t, dir, lsm.Options{}).Close())
	db := open(t, dir, opts)
	_, repairErr := lsm.Repair(t.Context(), dir, &opts)
	for _, err := range []error{repairErr, db.NewLoader().Put(nil, nil), db.Update(func(txn *lsm.Txn) error { return txn.Delete(nil) })} {
		require.ErrorIs(t, err, lsm.ErrReadOnly)
	}
}

func TestAReadThatWaitsForTheDiskHoldsUpNoWriter(t *testing.T) {
	sim := simfs.New()
	db := open(t, storeDir, onSim(sim, lsm.SyncNever))
	fill(t, db, 0, 10, 10)
	require.NoError(t, db.Close())
	db = open(t, storeDir, onSim(sim, lsm.SyncNever))
	waiting, release := make(chan struct{}), make(chan struct{})
	hold := sync.OnceFunc(func() { close(waiting); <-release })
	sim.SetHooks(simfs.Hooks{Stall: func(op simfs.Op) {
		if op.Kind == "open" && strings.HasSuffix(op.Path, ".sst") {
			hold()
		}
	}})
	var reader sync.WaitGroup
	reader.Go(func() { _, _ = db.Has(key(0)) })
	<-waiting
	require.NoError(t, errors.Join(db.Put(key(10), nil), db.Sync()))
	require.Positive(t, db.Stats().UserBytes)
	close(release)
	reader.Wait()
}

func TestNilArgumentsAndZeroValuesGiveErrors(t *testing.T) {
	db := inMemory(t)
	var noContext context.Context
	_, loadErr := db.NewLoader().Commit(noContext)
	_, repairErr := lsm.Repair(noContext, t.TempDir(), nil)
	for _, err := range []error{repairErr, db.Update(nil), db.View(nil), db.Verify(noContext), db.Compact(noContext, lsm.Range{}), loadErr} {
		require.ErrorContains(t, err, "is nil")
	}
	for _, db := range []*lsm.DB{nil, {}} { // the first is what a failed Open leaves
		for _, r := range []lsm.Reader{db, db.Snapshot(), db.Begin(), &lsm.Snapshot{}, &lsm.Txn{}} {
			_, err := r.Get(nil)
			require.ErrorIs(t, err, lsm.ErrClosed)
			require.ErrorIs(t, r.Iter(lsm.Range{}).Close(), lsm.ErrClosed)
		}
		_, err := db.Estimate(lsm.Range{})
		for _, err := range []error{err, db.Put(nil, nil), db.Sync(), db.Begin().Commit(), db.NewLoader().Put(nil, nil), new(lsm.Loader).Put(nil, nil)} {
			require.ErrorIs(t, err, lsm.ErrClosed)
		}
		require.Zero(t, db.Stats())
		require.NoError(t, errors.Join(db.Close(), db.Snapshot().Close(), db.Begin().Rollback(), new(lsm.Loader).Close()))
	}
	require.False(t, new(lsm.Iterator).Next())
}

func TestSyncPeriodicKeepsToItsInterval(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		sim := simfs.New()
		opts := onSim(sim, lsm.SyncPeriodic)
		opts.SyncInterval = 10 * time.Millisecond
		fill(t, open(t, storeDir, opts), 0, 5, 10)
		pass(opts.SyncInterval)
		for seed := range uint64(10) {
			requireContents(t, filled(0, 5, 10), openTiny(t, sim.PowerCut(rand.New(rand.NewPCG(seed, 0))), lsm.SyncNever))
		}
	})
}

func TestWithNoLoggerOnlyWarningsGoToTheDefault(t *testing.T) {
	var book logbook
	defer log.SetOutput(log.Writer()) // which SetDefault redirects
	defer slog.SetDefault(slog.Default())
	slog.SetDefault(book.logger())
	sim := crashedStore(t, 3)
	path := largest(sim, ".wal")
	flipBit(sim, path, logEnd(sim.Files()[path])-1)
	db, err := lsm.Open(storeDir, &lsm.Options{FS: sim})
	require.NoError(t, errors.Join(err, db.Close()))
	require.Contains(t, book.String(), "level=WARN")
	require.NotContains(t, book.String(), "level=INFO")
}
