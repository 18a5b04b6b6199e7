package pipeline

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"runtime"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"testing/synctest"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/varve/varve/internal/format/batch"
	"github.com/varve/varve/internal/format/catalog"
	"github.com/varve/varve/internal/testkit/simfs"
	"github.com/varve/varve/kv"
	"github.com/varve/varve/lsm/internal/recovery"
	"github.com/varve/varve/lsm/internal/storeerr"
	"github.com/varve/varve/lsm/internal/txn"
	"github.com/varve/varve/sstable"
)

// A slowDisk is a fixture whose syncs of the log each wait for the test.
type slowDisk struct {
	*fixture
	proceed chan struct{}
	syncs   atomic.Int32 // that have begun
	// nextSync, if set, is the result of the next sync that proceeds.
	nextSync atomic.Pointer[error]
	// panics makes the next sync that proceeds panic.
	panics atomic.Bool
}

func isLogOp(op simfs.Op, kind string) bool {
	return op.Kind == kind && strings.HasSuffix(op.Path, string(catalog.Log))
}

func withSlowDisk(t *testing.T, test func(*testing.T, *slowDisk)) {
	synctest.Test(t, func(t *testing.T) {
		d := &slowDisk{fixture: newFixture(t, simfs.New()), proceed: make(chan struct{})}
		d.Config.MemtableBytes = 1 << 20
		d.Config.Compression = sstable.None
		require.NoError(t, d.put("first"))
		synctest.Wait()
		activeLog := d.unflushed()[0].log.name()
		syncsActiveLog := func(op simfs.Op) bool { return op.Kind == "sync" && strings.HasSuffix(op.Path, activeLog) }
		d.fs.SetHooks(simfs.Hooks{
			Stall: func(op simfs.Op) {
				if syncsActiveLog(op) {
					d.syncs.Add(1)
					<-d.proceed
					if d.panics.Load() {
						panic("in the user's file system")
					}
				}
			},
			Fail: func(op simfs.Op) error {
				if err := d.nextSync.Load(); err != nil && syncsActiveLog(op) {
					return *err
				}
				return nil
			},
		})
		test(t, d)
	})
}

// heavyPut is enough work to overlap with the sync of another.
func heavyPut(key string) *batch.Batch { return onePut(key, minOverlapCost) }

// start begins a write, and lets it get as far as it can.
func (d *slowDisk) start(b *batch.Batch, check *txn.Checker) chan error {
	result := make(chan error, 1)
	go func() { result <- d.Write(b, check) }()
	synctest.Wait()
	return result
}

func (d *slowDisk) finishSync() {
	d.proceed <- struct{}{}
	synctest.Wait()
}

func (d *slowDisk) places(keys ...string) (places []string) {
	for _, key := range keys {
		places = append(places, d.where(key))
	}
	return places
}

func TestHeavyCommitsAreLoggedDuringASyncAndShareTheNext(t *testing.T) {
	withSlowDisk(t, func(t *testing.T, d *slowDisk) {
		a := d.start(heavyPut("a"), nil)
		logged := d.Counts().LogBytes
		b, c := d.start(heavyPut("b"), nil), d.start(heavyPut("c"), nil)
		require.Greater(t, d.Counts().LogBytes, logged+2*minOverlapCost)
		require.Equal(t, []string{"nowhere", "nowhere", "nowhere"}, d.places("a", "b", "c"))
		require.Zero(t, len(a)+len(b)+len(c))

		d.finishSync()
		require.NoError(t, <-a)
		require.EqualValues(t, 2, d.syncs.Load(), "the second is under way")
		require.Equal(t, []string{"memtable", "nowhere", "nowhere"}, d.places("a", "b", "c"))
		require.Zero(t, len(b)+len(c))

		d.finishSync()
		require.NoError(t, <-b)
		require.NoError(t, <-c)
		require.EqualValues(t, 2, d.syncs.Load())
		require.Equal(t, []string{"memtable", "memtable", "memtable"}, d.places("a", "b", "c"))
	})
}

func TestLightCommitsWaitOutASyncAndShareOneFrame(t *testing.T) {
	withSlowDisk(t, func(t *testing.T, d *slowDisk) {
		a := d.start(onePut("a", 1), nil)
		logged := d.Counts().LogBytes
		b, c := d.start(onePut("b", 1), nil), d.start(onePut("c", 1), nil)
		require.Equal(t, logged, d.Counts().LogBytes)
		d.finishSync()
		d.finishSync()
		require.Equal(t, []error{nil, nil, nil}, []error{<-a, <-b, <-c})
	})
}

func TestAFailedSyncFailsEveryCommitThatWasLoggedBehindIt(t *testing.T) {
	withSlowDisk(t, func(t *testing.T, d *slowDisk) {
		results := []chan error{d.start(heavyPut("a"), nil), d.start(heavyPut("b"), nil), d.start(heavyPut("c"), nil)}
		d.nextSync.Store(new(error(syscall.EIO)))
		d.finishSync()
		for _, result := range results {
			require.ErrorIs(t, <-result, syscall.EIO)
		}
		require.NoError(t, d.put("after"))
		require.EqualValues(t, 1, d.syncs.Load(), "a failed sync is not tried again")
		require.Equal(t, []string{"table", "nowhere", "nowhere", "nowhere", "memtable"}, d.places("first", "a", "b", "c", "after"))
		require.EqualValues(t, 5, d.Versions.Seq(), "the numbers of the failed commits are not used again")
	})
}

func TestAPanicInASyncReachesItsLeaderAndFailsTheCommitsBehindIt(t *testing.T) {
	withSlowDisk(t, func(t *testing.T, d *slowDisk) {
		go assert.Panics(t, func() { _ = d.Write(heavyPut("a"), nil) })
		synctest.Wait()
		b := d.start(heavyPut("b"), nil)
		d.panics.Store(true)
		d.finishSync()
		require.ErrorIs(t, <-b, syscall.EIO)
		require.NoError(t, d.put("after"))
		require.Equal(t, []string{"table", "nowhere", "nowhere", "memtable"}, d.places("first", "a", "b", "after"))
	})
}

func TestATransactionLosesToAPendingCommitOnlyOnceThatIsVisible(t *testing.T) {
	withSlowDisk(t, func(t *testing.T, d *slowDisk) {
		store := &txn.Store{Versions: d.Versions, Cache: d.Tables.Cache(), History: &d.History, Now: d.Config.Now}
		var reads txn.Reads
		reads.Key([]byte("a"))
		reads.Seal()
		winner := d.start(heavyPut("a"), nil)
		loser := d.start(heavyPut("b"), new(txn.NewChecker(store, &reads, d.Versions.Seq())))
		require.Empty(t, loser)
		d.finishSync()
		require.NoError(t, <-winner)
		require.ErrorIs(t, <-loser, storeerr.ErrConflict)
		require.Equal(t, []string{"memtable", "nowhere"}, d.places("a", "b"))
		require.EqualValues(t, 1, d.syncs.Load())
	})
}

func TestOnlyTheLastOfOverlappingSyncsGoesUnrecordedInTheLog(t *testing.T) {
	withSlowDisk(t, func(t *testing.T, d *slowDisk) {
		log := d.unflushed()[0].log
		insideA := log.bytes() + 100
		a, b := d.start(heavyPut("a"), nil), d.start(heavyPut("b"), nil)
		d.finishSync()
		d.finishSync()
		require.Equal(t, []error{nil, nil}, []error{<-a, <-b})

		image, path := d.fs.Kill(), d.Catalog.Join(log.name())
		damaged := bytes.Clone(image.Files()[path])
		damaged[insideA] ^= 1
		image.SetFile(path, damaged)
		_, err := recovery.Log(catalog.Dir{FS: image, Path: d.Catalog.Path}, log.File, recovery.Discard)
		require.ErrorIs(t, err, kv.ErrCorrupt)
	})
}

func TestAPowerCutAmongOverlappingCommitsKeepsAPrefixWithAllThatReturned(t *testing.T) {
	const writers, each = 4, 8
	type crash struct {
		image    *simfs.FS
		returned [writers]int32
	}
	var crashes []crash
	r := newFixture(t, simfs.New())
	r.Config.MemtableBytes = 256 << 10
	r.Config.Compression = sstable.None
	var returned [writers]atomic.Int32
	rng := rand.New(rand.NewPCG(1, 2))
	r.fs.SetHooks(simfs.Hooks{
		Stall: func(simfs.Op) { runtime.Gosched() },
		After: func(op simfs.Op) {
			if isLogOp(op, "sync") || isLogOp(op, "write") {
				c := crash{image: r.fs.PowerCut(rng)}
				for w := range writers {
					c.returned[w] = returned[w].Load()
				}
				crashes = append(crashes, c)
			}
		},
	})
	var wg sync.WaitGroup
	for w := range writers {
		wg.Go(func() {
			for i := 0; i < each && r.Write(heavyPut(fmt.Sprint(w, i)), nil) == nil; i++ {
				returned[w].Add(1)
			}
			assert.EqualValues(t, each, returned[w].Load())
		})
	}
	wg.Wait()
	r.fs.SetHooks(simfs.Hooks{})
	for _, c := range crashes {
		recovered := newFixture(t, c.image)
		kept := 0
		for w := range writers {
			n := 0
			for recovered.where(fmt.Sprint(w, n)) != "nowhere" {
				n++
			}
			require.GreaterOrEqual(t, n, int(c.returned[w]))
			kept += n
		}
		require.EqualValues(t, kept, recovered.Versions.Seq(), "no sequence number is missing")
	}
}

// The memtable holds two or three of these commits, so most seals find groups pending.
func TestOverlappingCommitsAreVisibleJustIfTheySucceedWhileTheLogFailsNowAndThen(t *testing.T) {
	const writers, each = 6, 12
	r := newFixture(t, simfs.New())
	r.Config.MemtableBytes = 128 << 10
	r.LargeCost = 3 * minOverlapCost
	var logOps atomic.Int32
	r.fs.SetHooks(simfs.Hooks{
		Stall: func(simfs.Op) { runtime.Gosched() },
		Fail: func(op simfs.Op) error {
			if (isLogOp(op, "sync") || isLogOp(op, "write")) && logOps.Add(1)%23 == 0 {
				return syscall.EIO
			}
			return nil
		},
	})
	var results [writers * each]error
	var wg sync.WaitGroup
	for w := range writers {
		wg.Go(func() {
			for i := w * each; i < (w+1)*each; i++ {
				b := heavyPut(fmt.Sprint(i))
				if i%17 == 0 {
					b = onePut(fmt.Sprint(i), int(r.LargeCost))
				}
				results[i] = r.Write(b, nil)
			}
		})
	}
	wg.Wait()
	for i, err := range results {
		require.Equal(t, err == nil, r.where(fmt.Sprint(i)) != "nowhere", "commit %d: %v", i, err)
	}
}
