package lsm_test

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"strings"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/varve/varve/internal/testkit/simfs"
	"github.com/varve/varve/lsm"
)

// churn writes enough to a tiny store to rotate logs, flush, move and compact,
// with every kind of write, and syncs and pauses in between. It gives each result to check.
func churn(db *lsm.DB, o *oracle, mode lsm.SyncMode, rng *rand.Rand, commits int, check func(error)) {
	for i := range commits {
		writes := make([]write, 1+rng.IntN(2)*rng.IntN(6))
		for j := range writes {
			n := rng.IntN(150)
			w := putOf(string(key(n)), string(value(rng.IntN(1<<30), rng.IntN(700))))
			switch kind := rng.IntN(40); {
			case kind < 6:
				w.delete = true
			case kind < 7:
				w.span = &lsm.Range{Start: key(n), End: key(n + rng.IntN(30))}
			case kind < 10:
				w.value = expiring(time.Now().Add(time.Duration(rng.IntN(5000))*time.Millisecond), w.value)
			case kind < 14:
				w.value = string(value(rng.IntN(1<<30), 1500))
			}
			writes[j] = w
		}
		switch {
		case i%41 == 30:
			for j := range 20 {
				writes = append(writes[:j], putOf(string(key(rng.IntN(150))), string(value(rng.IntN(1<<30), rng.IntN(1300)))))
			}
			check(o.load(db, writes))
		case i%7 == 6:
			check(o.commitBy(mode, writes, func() error {
				return db.Update(func(txn *lsm.Txn) error {
					_, err := txn.Has(key(0))
					for _, w := range writes {
						err = errors.Join(err, w.to(txn))
					}
					return err
				})
			}))
		default:
			check(o.commit(db, mode, writes...))
		}
		switch {
		case i%29 == 28:
			check(o.synced(db.Sync()))
		case i%47 == 46:
			pass(1100 * time.Millisecond)
		case i%11 == 10:
			pass(300 * time.Millisecond)
		}
	}
}

// sample returns a stride, which is 1 in a long run.
func sample(stride int) int {
	if *longFlag > 0 {
		return 1
	}
	return stride
}

// An image is what a crash left, and what the store had promised by then.
type image struct {
	fs      *simfs.FS
	promise promise
	after   simfs.Op
}

// recoverFrom opens an image, and checks it.
func recoverFrom(t *testing.T, o *oracle, i image) (*lsm.DB, state) {
	t.Helper()
	opts := onSim(i.fs, lsm.SyncAlways)
	db, err := lsm.OpenTiny(storeDir, &opts)
	require.NoError(t, err, "crash after %v", i.after)
	t.Cleanup(func() { _ = db.Close() })
	got, err := scan(db)
	require.NoError(t, err, "crash after %v", i.after)
	require.NoError(t, o.allows(i.promise, got), "crash after %v", i.after)
	return db, got
}

func checkImages(t *testing.T, o *oracle, images []image) {
	t.Helper()
	for _, i := range images {
		db, _ := recoverFrom(t, o, i)
		require.NoError(t, db.Close())
	}
}

// record calls take after each call that changes fs, until the result is called.
func record(fs *simfs.FS, take func() (*simfs.FS, promise)) (stop func() []image) {
	var images []image
	fs.SetHooks(simfs.Hooks{After: func(op simfs.Op) {
		if op.Changes() {
			fs, p := take()
			images = append(images, image{fs, p, op})
		}
	}})
	return func() []image {
		fs.SetHooks(simfs.Hooks{})
		return images
	}
}

func interval(mode lsm.SyncMode) time.Duration {
	if mode == lsm.SyncPeriodic {
		return time.Second
	}
	return 0
}

// crashEverywhere runs a store from its creation to its Close, and returns the
// crash that take makes after each operation.
func crashEverywhere(t *testing.T, mode lsm.SyncMode, rng *rand.Rand, take func(*simfs.FS, *oracle) (*simfs.FS, promise)) (*oracle, []image) {
	fs, o := simfs.New(), newOracle(nil)
	stop := record(fs, func() (*simfs.FS, promise) { return take(fs, o) })
	db := openTiny(t, fs, mode)
	churn(db, o, mode, rng, 70, func(err error) { require.NoError(t, err) })
	require.NoError(t, o.synced(db.Close()))
	stats := db.Stats()
	require.True(t, stats.Flushes > 4 && stats.Compactions > 0 && stats.Moves > 0, "%+v", stats)
	last, p := take(fs, o)
	return o, append(stop(), image{last, p, simfs.Op{Kind: "Close"}})
}

func TestPowerCutAfterEveryOperation(t *testing.T) {
	eachSeed(t, 3, func(t *testing.T, seed uint64) {
		mode, cuts := lsm.SyncMode(seed%3), rand.New(rand.NewPCG(seed, 1))
		o, images := crashEverywhere(t, mode, rand.New(rand.NewPCG(seed, 0)), func(fs *simfs.FS, o *oracle) (*simfs.FS, promise) {
			p := o.afterPowerCut(interval(mode))
			return fs.PowerCut(cuts), p
		})
		checkImages(t, o, images)
	})
}

// crashAgain recovers from i, and cuts the power after every operation of that
// and of the first writes. It returns the cuts made during recovery.
func crashAgain(t *testing.T, o *oracle, i image, durable promise, rng *rand.Rand) []image {
	stop := record(i.fs, func() (*simfs.FS, promise) { return i.fs.PowerCut(rng), durable })
	db, got := recoverFrom(t, o, i)
	during := stop()

	// What a recovered store shows is durable, and so is what comes after it.
	next := newOracle(got)
	after := []image{{fs: i.fs.PowerCut(rng)}}
	stop = record(i.fs, func() (*simfs.FS, promise) {
		p := next.afterPowerCut(0)
		return i.fs.PowerCut(rng), p
	})
	require.NoError(t, next.commit(db, lsm.SyncAlways, write{pair: pair{"new", "write"}}))
	after = append(stop(), append(after, image{fs: i.fs.PowerCut(rng), promise: next.afterPowerCut(0)})...)
	require.NoError(t, db.Close())
	checkImages(t, next, after[max(len(after)-4, 0):])
	return during
}

func TestPowerCutDuringRecoveryAndAgainDuringTheNext(t *testing.T) {
	eachSeed(t, 3, func(t *testing.T, seed uint64) {
		mode, cuts := lsm.SyncMode(seed%3), rand.New(rand.NewPCG(seed, 1))
		o, images := crashEverywhere(t, mode, rand.New(rand.NewPCG(seed, 0)), func(fs *simfs.FS, o *oracle) (*simfs.FS, promise) {
			p := o.afterPowerCut(interval(mode))
			return fs.PowerCut(cuts), p
		})
		for n := cuts.IntN(20); n < len(images); n += sample(len(images) / effort(16)) {
			second := crashAgain(t, o, images[n], images[n].promise, cuts)
			again := second[cuts.IntN(len(second))]
			again.fs = again.fs.Kill()
			checkImages(t, o, second)
			checkImages(t, o, crashAgain(t, o, again, again.promise, cuts))
		}
	})
}

func TestKillAfterEveryOperationThenAPowerCut(t *testing.T) {
	eachSeed(t, 3, func(t *testing.T, seed uint64) {
		mode, cuts := lsm.SyncMode(seed%3), rand.New(rand.NewPCG(seed, 1))
		durable := map[*simfs.FS]promise{}
		o, images := crashEverywhere(t, mode, rand.New(rand.NewPCG(seed, 0)), func(fs *simfs.FS, o *oracle) (*simfs.FS, promise) {
			p, d, image := o.afterKill(), o.afterPowerCut(interval(mode)), fs.Kill()
			durable[image] = d
			return image, p
		})
		for n, i := range images {
			// A kill just after a rename leaves a manifest that is not yet durable.
			if n%sample(20) == 0 && !testing.Short() || i.after.Kind == "rename" {
				checkImages(t, o, crashAgain(t, o, i, durable[i.fs], cuts))
			} else {
				checkImages(t, o, []image{i})
			}
		}
	})
}

func TestPowerCutAsTheLogRotatesLeavesAPrefix(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		fs, hold := simfs.New(), make(chan struct{})
		defer close(hold)
		db := openTiny(t, fs, lsm.SyncNever)
		require.NoError(t, db.Put(key(0), value(0, 3000)))
		flush(t, db) // which leaves a spare log
		fs.SetHooks(simfs.Hooks{Stall: func(op simfs.Op) {
			if op.Kind == "create" && strings.HasSuffix(op.Path, ".sst") {
				<-hold
			}
		}})
		for i := 1; i <= 3; i++ { // two fit a memtable
			require.NoError(t, db.Put(key(i), value(i, 3000)))
		}
		synctest.Wait()
		logs := filesEndingIn(fs, ".wal")
		require.Len(t, logs, 2)
		cut := func() *simfs.FS {
			image := fs.Kill()
			old := image.Files()[logs[0]]
			image.SetFile(logs[0], old[:bytes.Index(old, value(1, 3000))+3000])
			return image
		}
		requireContents(t, filled(0, 2, 3000), openTiny(t, cut(), lsm.SyncNever))

		// Once the new log is synced, the same hole can only be damage.
		require.NoError(t, db.Sync())
		requireDamageIsSeen(t, cut(), nil)
	})
}

// failEach runs a store once for each call that it makes, failing that call and,
// if lasting, all that follow for a while.
func failEach(t *testing.T, mode lsm.SyncMode, fault error, lasting bool) {
	stride := sample(11) // the modes and the faults each start elsewhere
	if testing.Short() {
		stride = 97
	}
	for n, reached := (int(mode)+len(fault.Error()))%stride, true; reached && !t.Failed(); n += stride {
		synctest.Test(t, func(t *testing.T) {
			fs, o := simfs.New(), newOracle(nil)
			var calls int
			var first simfs.Op
			defer func() {
				if t.Failed() {
					t.Logf("call %d failed: %v", n, first)
				}
			}()
			fs.SetHooks(simfs.Hooks{Fail: func(op simfs.Op) error {
				if !errors.Is(fault, syscall.EIO) && !op.Changes() || errors.Is(fault, io.ErrShortWrite) && !strings.HasSuffix(op.Kind, "write") {
					return nil
				}
				if calls++; calls-1 == n {
					first = op
				} else if calls-1 < n || !lasting || calls > n+40 {
					return nil
				}
				return fault
			}})
			rng := rand.New(rand.NewPCG(1, 2))
			opts := onSim(fs, mode)
			db, err := lsm.OpenTiny(storeDir, &opts)
			for ; err != nil; db, err = lsm.OpenTiny(storeDir, &opts) {
				require.ErrorIs(t, err, fault)
			}
			defer func() { _ = db.Close() }()
			var images []image
			churn(db, o, mode, rng, 50, func(err error) {
				if err != nil {
					require.ErrorIs(t, err, fault)
				}
				if err != nil && len(images) < 4 || rng.IntN(25) == 0 {
					images = append(images, image{fs: fs.PowerCut(rng), promise: o.afterPowerCut(0)}, image{fs: fs.Kill(), promise: o.afterKill()})
				}
			})
			fs.SetHooks(simfs.Hooks{})
			reached = calls > n

			require.NoError(t, o.commit(db, mode, write{pair: pair{"the disk", "is back"}}))
			requireContents(t, o.live(), db)
			require.NoError(t, o.synced(db.Sync()))
			images = append(images, image{fs: fs.PowerCut(rng), promise: o.afterPowerCut(0)})
			pass(time.Minute)
			require.NoError(t, db.Stats().Degraded)
			require.NoError(t, db.Close())
			require.Zero(t, fs.Handles())
			require.Empty(t, fs.Misuse())
			require.Len(t, filesEndingIn(fs, ".sst"), tableCount(db), "no file is left behind")
			require.Len(t, filesEndingIn(fs, ".val"), db.Stats().ValueFiles, "no file is left behind")
			checkImages(t, o, images)
		})
	}
}

func tableCount(db *lsm.DB) (n int) {
	for _, l := range db.Stats().Levels {
		n += l.Tables
	}
	return n
}

func TestEachOperationFailsInTurn(t *testing.T) {
	t.Parallel()
	eachSyncMode(t, func(t *testing.T, mode lsm.SyncMode) {
		for _, fault := range []error{syscall.EIO, syscall.ENOSPC, io.ErrShortWrite} {
			for _, lasting := range []bool{false, true} {
				t.Run(fmt.Sprintf("%v/lasting=%v", fault, lasting), func(t *testing.T) { failEach(t, mode, fault, lasting) })
			}
		}
	})
}

func TestNoWriteIsAcknowledgedOnTheRetryOfAFailedSync(t *testing.T) {
	for _, suffix := range []string{".wal", "MANIFEST.new", "store"} {
		for nth := range 6 {
			synctest.Test(t, func(t *testing.T) {
				fs, o, rng := simfs.New(), newOracle(nil), rand.New(rand.NewPCG(1, 2))
				db := openTiny(t, fs, lsm.SyncAlways)
				var images []image
				syncs := 0
				fs.SetHooks(simfs.Hooks{
					Fail: func(op simfs.Op) error {
						if strings.HasPrefix(op.Kind, "sync") && strings.HasSuffix(op.Path, suffix) {
							if syncs++; syncs-1 == nth {
								return syscall.EIO
							}
						}
						return nil
					},
					After: func(op simfs.Op) {
						if op.Changes() && syncs > nth && len(images) < 40 {
							p := o.afterPowerCut(0)
							images = append(images, image{fs.PowerCut(rng), p, op})
						}
					},
				})
				churn(db, o, lsm.SyncAlways, rand.New(rand.NewPCG(3, 4)), 60, func(error) {})
				require.NoError(t, db.Close())
				require.NotEmpty(t, images)
				checkImages(t, o, images)
			})
		}
	}
}
