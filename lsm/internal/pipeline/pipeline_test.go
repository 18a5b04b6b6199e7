package pipeline

import (
	"bytes"
	"log/slog"
	"path/filepath"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"testing/synctest"

	"github.com/stretchr/testify/require"

	"github.com/varve/varve/bloom"
	"github.com/varve/varve/internal/format/batch"
	"github.com/varve/varve/internal/format/catalog"
	"github.com/varve/varve/internal/testkit/simfs"
	"github.com/varve/varve/internal/wire"
	"github.com/varve/varve/kv"
	"github.com/varve/varve/lsm/internal/config"
	"github.com/varve/varve/lsm/internal/diskspace"
	"github.com/varve/varve/lsm/internal/garbage"
	"github.com/varve/varve/lsm/internal/output"
	"github.com/varve/varve/lsm/internal/scheduler"
	"github.com/varve/varve/lsm/internal/storeerr"
	"github.com/varve/varve/lsm/internal/tablecache"
	"github.com/varve/varve/lsm/internal/txn"
	"github.com/varve/varve/lsm/internal/versions"
	"github.com/varve/varve/sstable"
)

// A fixture is a pipeline that syncs each commit, on a simulated disk, with no compactor.
type fixture struct {
	*Pipeline
	t  *testing.T
	fs *simfs.FS
}

// newFixture recovers whatever is on fs. Its methods that wait need a synctest bubble.
func newFixture(t *testing.T, fs *simfs.FS) *fixture {
	settings := config.Settings{MemoryBudget: config.MinBudget, SyncEachCommit: true, Logger: slog.New(slog.DiscardHandler)}
	p := Parts{Config: config.New(settings, config.ThisMachine())}
	p.Config.MemtableBytes = 16 << 10
	dir := catalog.Dir{FS: fs, Path: filepath.FromSlash("/store")}
	require.NoError(t, fs.MkdirAll(dir.Path))
	require.NoError(t, fs.SyncDir(filepath.Dir(dir.Path)))
	var err error
	p.Catalog, err = catalog.Load(dir, catalog.Create)
	require.NoError(t, err)
	p.Tables, err = tablecache.NewSet(p.Catalog, tablecache.Limits{RootBytes: 1 << 20, OpenFiles: 16})
	require.NoError(t, err)
	p.Scheduler = scheduler.New(p.Config)
	p.Versions = versions.New(versions.Options{Catalog: p.Catalog, Tables: p.Tables, Now: p.Config.Now})
	p.Disk = diskspace.NewGuard(p.Config, p.Catalog, p.Tables, p.Versions, p.Scheduler)
	p.Output = &output.Factory{Config: p.Config, Catalog: p.Catalog, Tables: p.Tables, Versions: p.Versions, Disk: p.Disk, Notes: new(garbage.Notes)}

	r := &fixture{Pipeline: New(p), t: t, fs: fs}
	require.NoError(t, r.Recover())
	r.Start()
	t.Cleanup(func() {
		r.Scheduler.Stop()
		r.Versions.Close()
		r.Versions.AwaitFreeing()
		r.Close()
	})
	return r
}

func onePut(key string, valueBytes int) *batch.Batch {
	b := new(batch.Batch)
	b.Add(kv.Put, []byte(key), make([]byte, valueBytes))
	return b
}

func (r *fixture) put(key string) error { return r.Write(onePut(key, 500), nil) }

// where says where a reader finds key: in a "memtable", in a "table", or "nowhere".
func (r *fixture) where(key string) string {
	v, seq := r.Versions.Acquire()
	defer v.Release()
	hash := bloom.Sum([]byte(key))
	for _, mem := range v.Memtables {
		if mem.Find([]byte(key), hash, seq, new(kv.Entry)) {
			return "memtable"
		}
	}
	var l sstable.Lookup
	l.Begin(r.Tables.Cache(), []byte(key), hash, seq)
	defer l.End()
	e, _, err := tablecache.Find(v.Runs, &l, []byte(key))
	require.NoError(r.t, err)
	if e == nil {
		return "nowhere"
	}
	return "table"
}

func (r *fixture) logs() (n int) {
	synctest.Wait()
	for path := range r.fs.Files() {
		if strings.HasSuffix(path, string(catalog.Log)) {
			n++
		}
	}
	return n
}

// holdAt makes operations of one kind on one kind of file wait until release is called.
func (r *fixture) holdAt(kind string, file catalog.Kind) (release func()) {
	released := make(chan struct{})
	r.fs.SetHooks(simfs.Hooks{Stall: func(op simfs.Op) {
		if op.Kind == kind && strings.HasSuffix(op.Path, string(file)) {
			<-released
		}
	}})
	return func() { close(released) }
}

func TestACommitIsVisibleOnlyOnceItsLogIsSynced(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newFixture(t, simfs.New())
		require.NoError(t, r.put("first"))
		synctest.Wait()
		release := r.holdAt("sync", catalog.Log)
		result := make(chan error, 1)
		go func() { result <- r.put("second") }()
		synctest.Wait()
		require.Equal(t, "nowhere", r.where("second"))
		release()
		require.NoError(t, <-result)
		require.Equal(t, "memtable", r.where("second"))
	})
}

func TestALogIsRemovedOnlyOnceItsCommitsAreInATable(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newFixture(t, simfs.New())
		require.NoError(t, r.put("key"))
		release := r.holdAt("sync", catalog.Table)
		r.Seal()
		require.Equal(t, 2, r.logs(), "the sealed one, and a spare")
		require.Equal(t, "memtable", r.where("key"))
		release()
		require.Equal(t, 1, r.logs())
		require.Equal(t, "table", r.where("key"))
		require.Equal(t, int64(1), r.Counts().Flushes)
	})
}

func TestFlushAllWaitsForTheRemovalOfLogsThatWereFlushedBeforeIt(t *testing.T) {
	flushes := map[string]func(*fixture){
		"by the flusher":  func(r *fixture) { r.Seal() },
		"by an ingestion": func(r *fixture) { _ = r.Write(onePut("large", 5000), nil) },
	}
	for name, flush := range flushes {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				r := newFixture(t, simfs.New())
				r.LargeCost = 2000
				require.NoError(t, r.put("key"))
				release := r.holdAt("remove", catalog.Log)
				go flush(r)
				synctest.Wait()
				result := make(chan error, 1)
				go func() { result <- r.FlushAll(t.Context()) }()
				synctest.Wait()
				returnedEarly := len(result) > 0
				flushedKey := r.where("key")
				release()
				require.NoError(t, <-result)
				require.Equal(t, "table", flushedKey)
				require.False(t, returnedEarly)
				require.Equal(t, 1, r.logs())
			})
		})
	}
}

func TestAWriterNeverStartsAThirdMemtable(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newFixture(t, simfs.New())
		release := r.holdAt("sync", catalog.Table)
		var written atomic.Int32
		go func() {
			for i := 0; i < 200 && r.put(strings.Repeat("k", i)) == nil; i++ {
				written.Add(1)
			}
		}()
		synctest.Wait()
		require.Len(t, r.unflushed(), 2)
		require.Less(t, written.Load(), int32(100))
		release()
		synctest.Wait()
		require.EqualValues(t, 200, written.Load())
	})
}

func TestNoCommitFollowsAFailedLogUntilThatHasBeenFlushed(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newFixture(t, simfs.New())
		require.NoError(t, r.put("before"))
		synctest.Wait()
		failed := false
		r.fs.SetHooks(simfs.Hooks{Fail: func(op simfs.Op) error {
			firstLogSync := !failed && op.Kind == "sync" && strings.HasSuffix(op.Path, string(catalog.Log))
			if firstLogSync || strings.HasSuffix(op.Path, string(catalog.Table)) {
				failed = true
				return syscall.EIO
			}
			return nil
		}})
		require.ErrorIs(t, r.put("failed"), syscall.EIO)
		require.ErrorIs(t, r.put("after"), syscall.EIO, "a new log would work, but the flush does not")

		r.fs.SetHooks(simfs.Hooks{})
		require.NoError(t, r.put("after"))
		require.Equal(t, "table", r.where("before"))
		require.Equal(t, "nowhere", r.where("failed"))
		require.EqualValues(t, 3, r.Versions.Seq(), "the failed commit's number is not used again")
	})
}

func TestALargeCommitGoesToTablesOnTopOfAllThatCameBefore(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newFixture(t, simfs.New())
		r.LargeCost = 2000
		require.NoError(t, r.put("small"))
		logged := r.Counts().LogBytes
		require.NoError(t, r.Write(onePut("large", 5000), nil))
		require.Equal(t, "table", r.where("small"))
		require.Equal(t, "table", r.where("large"))
		require.EqualValues(t, 2, r.Versions.Version().FlushedSeq)
		require.Equal(t, logged, r.Counts().LogBytes)
	})
}

func TestATransactionIsRefusedIfAKeyThatItReadHasBeenWritten(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newFixture(t, simfs.New())
		store := &txn.Store{Versions: r.Versions, Cache: r.Tables.Cache(), History: &r.History, Now: r.Config.Now}
		commitAfterReading := func(key string) error {
			var reads txn.Reads
			reads.Key([]byte(key))
			reads.Seal()
			return r.Write(onePut("result of "+key, 1), new(txn.NewChecker(store, &reads, 0)))
		}
		require.NoError(t, r.put("flushed"))
		require.NoError(t, r.FlushAll(t.Context()))
		require.NoError(t, r.put("recent"))
		for _, key := range []string{"flushed", "recent"} {
			require.ErrorIs(t, commitAfterReading(key), storeerr.ErrConflict)
			require.Equal(t, "nowhere", r.where("result of "+key))
		}
		require.NoError(t, commitAfterReading("untouched"))
	})
}

func TestAnOlderManifestAnnouncesTheNewFormatsBeforeAnyFileIsAdded(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newFixture(t, simfs.New())
		require.NoError(t, r.put("key"))
		r.Scheduler.Stop()
		r.Close()
		path := r.Catalog.Join(catalog.ManifestName)
		headerIn := func(fs *simfs.FS) wire.Header {
			h, err := wire.ManifestFormat.ReadHeader(wire.Source{File: bytes.NewReader(fs.Files()[path])}, 0)
			require.NoError(t, err)
			return h
		}
		released := wire.Format{Magic: wire.ManifestFormat.Magic, Version: 1}
		r.fs.SetFile(path, append(released.AppendHeader(nil, headerIn(r.fs)), r.fs.Files()[path][wire.HeaderBytes:]...))

		var versionsAtCreation []uint32
		r.fs.SetHooks(simfs.Hooks{Stall: func(op simfs.Op) {
			if _, _, numbered := catalog.Parse(filepath.Base(op.Path)); numbered && op.Kind == "create" {
				versionsAtCreation = append(versionsAtCreation, headerIn(r.fs).Version)
			}
		}})
		newFixture(t, r.fs)
		now := wire.ManifestFormat.Version
		require.Equal(t, []uint32{now, now}, versionsAtCreation, "of a table and a log")
	})
}

func TestRecoveryPutsWhatTheLogsHeldInTables(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newFixture(t, simfs.New())
		require.NoError(t, r.put("key"))
		r.Scheduler.Stop() // It is left as a crash would leave it: with no Finish.
		r.Close()

		again := newFixture(t, r.fs)
		require.Equal(t, "table", again.where("key"))
		require.Equal(t, 1, again.logs())
	})
}
