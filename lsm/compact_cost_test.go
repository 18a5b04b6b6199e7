package lsm_test

import (
	"encoding/binary"
	"errors"
	"math/rand/v2"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/varve/varve/internal/testkit/simfs"
	"github.com/varve/varve/lsm"
	"github.com/varve/varve/vfs"
)

// loadInOrder commits keys from..to, of which it takes every step, as one load.
func loadInOrder(t testing.TB, db *lsm.DB, from, to, step, valueBytes int) error {
	t.Helper()
	l, rng := db.NewLoader(), rand.New(rand.NewPCG(uint64(from), 1))
	defer func() { _ = l.Close() }()
	for i := from; i < to; i += step {
		if err := l.Put(key(i), noisy(rng, valueBytes)); err != nil {
			return err
		}
	}
	_, err := l.Commit(t.Context())
	return err
}

func unsyncedInMemory(budget int64) lsm.Options {
	return lsm.Options{FS: vfs.Memory(), Sync: lsm.SyncNever, MemoryBudget: budget}
}

// trickle makes 200 tiny puts a second, which is too many for the store to be idle.
func trickle(t testing.TB, db *lsm.DB, d time.Duration) {
	t.Helper()
	for range d / (5 * time.Millisecond) {
		require.NoError(t, db.Put([]byte("tick"), nil))
		pass(5 * time.Millisecond)
	}
}

// tableAndValueBytes returns the size of a store's tables and value files.
func tableAndValueBytes(db *lsm.DB) int64 {
	s := db.Stats()
	n := s.ValueFileBytes
	for _, l := range s.Levels {
		n += l.Bytes
	}
	return n
}

func TestTablesThatAreCutByTheirKeysAreNotJoinedForEver(t *testing.T) {
	skipUnlessRoomy(t)
	synctest.Test(t, func(t *testing.T) {
		sim := simfs.New()
		// So many workers share the memory for filters that tables end while they are tiny.
		db := opener(lsm.OpenWithCores(8)).must(t, storeDir, lsm.Options{FS: sim, Sync: lsm.SyncNever, MemoryBudget: 512 << 20})
		var manifests atomic.Int32
		sim.SetHooks(simfs.Hooks{Stall: func(op simfs.Op) {
			if op.Kind == "rename" && manifests.Add(1) > 20 {
				<-time.After(time.Hour) // lets the clock run, so that the test fails and does not hang
			}
		}})
		l, k := db.NewLoader(), make([]byte, 8)
		for i := range uint64(2_200_000) {
			binary.BigEndian.PutUint64(k, i)
			if err := l.Put(k, nil); err != nil {
				require.NoError(t, err)
			}
		}
		_, err := l.Commit(t.Context())
		require.NoError(t, err)
		requireComesToRest(t, sim, db)
		require.Zero(t, db.Stats().CompactionBytes)
	})
}

func TestSpaceComesBackUnderATrickleOfWrites(t *testing.T) {
	const keys = 12_000
	for name, remove := range map[string]func(*lsm.DB){
		"a range delete": func(db *lsm.DB) { require.NoError(t, db.DeleteRange(lsm.Range{})) },
		"deletes":        func(db *lsm.DB) { deleteKeys(t, db, keys) },
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				db := open(t, storeDir, unsyncedInMemory(0))
				require.NoError(t, loadInOrder(t, db, 0, keys, 1, 600))
				trickle(t, db, 2*time.Second)
				remove(db)
				trickle(t, db, 15*time.Second)
				require.Less(t, tableAndValueBytes(db), int64(64<<10))
			})
		})
	}
}

func TestATrickleThatHidesLittleIsNotFlushedEarly(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		db := open(t, storeDir, unsyncedInMemory(0))
		require.NoError(t, loadInOrder(t, db, 0, 5000, 1, 600))
		before := db.Stats().Flushes
		trickle(t, db, 30*time.Second)
		require.Equal(t, before, db.Stats().Flushes)
	})
}

func TestSpaceComesBackWhenSomeSnapshotsClose(t *testing.T) {
	const rounds, roundBytes = 24, 512 << 10
	for name, c := range map[string]struct {
		valueBytes   int
		kept         func(round int) bool
		visible      int64 // rounds, with the present one
		deleteRanges bool
		busy         bool
	}{
		"all but the first":          {valueBytes: roundBytes, kept: func(r int) bool { return r == 0 }, visible: 2},
		"all but every eighth":       {valueBytes: 500, kept: func(r int) bool { return r%8 == 0 }, visible: 4},
		"while writes go on":         {valueBytes: 4000, kept: func(r int) bool { return r == 0 }, visible: 2, busy: true},
		"with range deletes between": {valueBytes: 500, kept: func(r int) bool { return r == 0 }, visible: 2, deleteRanges: true},
	} {
		if testing.Short() && !c.busy {
			continue
		}
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				db, rng := open(t, storeDir, unsyncedInMemory(16<<20)), rand.New(rand.NewPCG(1, 1))
				var snapshots []*lsm.Snapshot
				for range rounds {
					if c.deleteRanges {
						require.NoError(t, db.DeleteRange(lsm.Range{}))
					}
					for i := range roundBytes / c.valueBytes {
						require.NoError(t, db.Put(key(i), noisy(rng, c.valueBytes)))
					}
					snapshots = append(snapshots, db.Snapshot())
				}
				first := contents(t, snapshots[0])
				compact(t, db)
				pass(time.Minute)
				require.Greater(t, tableAndValueBytes(db), int64(rounds*roundBytes*9/10))
				limit := c.visible * roundBytes * 13 / 10
				if c.busy {
					trickle(t, db, time.Second)
				}
				for round, s := range snapshots {
					if !c.kept(round) {
						require.NoError(t, s.Close())
					}
				}
				if c.busy {
					limit = c.visible * roundBytes * 2
					trickle(t, db, 15*time.Second)
				} else {
					pass(30 * time.Second)
					require.False(t, db.Stats().Busy)
				}
				require.Less(t, tableAndValueBytes(db), limit)
				requireContents(t, first, snapshots[0])
			})
		})
	}
}

func TestARangeDeleteFreesWhatAnOlderSnapshotNeverSaw(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		db := open(t, storeDir, unsyncedInMemory(4<<20))
		for i := 0; i < 10_000; i += 100 {
			require.NoError(t, db.Put(key(i), nil))
		}
		old := db.Snapshot()
		fill(t, db, 0, 10_000, 500)
		compact(t, db)
		require.NoError(t, db.DeleteRange(lsm.Range{}))
		pass(30 * time.Second)
		require.Less(t, tableAndValueBytes(db), int64(1<<20))
		require.Len(t, contents(t, old), 100)
	})
}

func TestTombstonesAreKeptForAnOldTransactionButNotForAnOldSnapshot(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		db, rng := open(t, storeDir, unsyncedInMemory(4<<20)), rand.New(rand.NewPCG(1, 1))
		require.NoError(t, db.Put(key(0), nil))
		old, txn := db.Snapshot(), db.Begin()
		require.NoError(t, add(txn, noise[:500], 1))
		require.NoError(t, errors.Join(db.Delete(key(0)), db.Delete(noise[:500])))
		for range 4000 {
			k := noisy(rng, 500)
			require.NoError(t, errors.Join(db.Put(k, nil), db.Delete(k)))
		}
		compact(t, db)
		pass(time.Minute)
		require.ErrorIs(t, txn.Commit(), lsm.ErrConflict)
		pass(30 * time.Second)
		require.Less(t, tableAndValueBytes(db), int64(64<<10))
		require.False(t, db.Stats().Busy)
		require.Empty(t, contents(t, db))
		require.Len(t, contents(t, old), 1)
	})
}

func TestShortLivedOpensLeaveFewFiles(t *testing.T) {
	for name, c := range map[string]struct{ storeKeys, stride int }{
		"ascending keys":       {0, 1},
		"scattered keys":       {0, 7919},
		"within a large store": {40_000, 7919},
	} {
		if testing.Short() && name != "scattered keys" {
			continue
		}
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				sim, most := simfs.New(), 0
				opts := lsm.Options{FS: sim, Sync: lsm.SyncNever}
				db := open(t, storeDir, opts)
				require.NoError(t, loadInOrder(t, db, 0, c.storeKeys, 1, 500))
				require.NoError(t, db.Close())
				// The compactor is too slow to read a table before the store closes.
				sim.SetHooks(simfs.Hooks{Stall: func(op simfs.Op) {
					if op.Kind == "open" && strings.HasSuffix(op.Path, ".sst") {
						<-time.After(time.Millisecond)
					}
				}})
				rounds := effort(240)
				for i := range rounds {
					db := open(t, storeDir, opts)
					require.NoError(t, db.Put(key(i*c.stride%40_000), value(i, 2000)))
					require.NoError(t, db.Close())
					names, err := sim.List(storeDir)
					require.NoError(t, err)
					most = max(most, len(names))
				}
				require.Less(t, most, 100)
				db = open(t, storeDir, opts)
				for i := range rounds {
					requireValue(t, db, string(key(i*c.stride%40_000)), string(value(i, 2000)))
				}
			})
		})
	}
}

func TestOneLargeValueDoesNotMakeFlushesLookUpEveryKey(t *testing.T) {
	skipUnlessRoomy(t)
	readBytes := func(large, reopen bool) (n int64) {
		synctest.Test(t, func(t *testing.T) {
			opts := unsyncedInMemory(4 << 20)
			db := open(t, storeDir, opts)
			require.NoError(t, loadInOrder(t, db, 0, 100_000, 1, 100))
			if large {
				require.NoError(t, db.Put([]byte("large"), noise))
			}
			flush(t, db)
			if reopen {
				require.NoError(t, db.Close())
				db = open(t, storeDir, opts)
			}
			defer db.HoldCompactions()()
			rng, before := rand.New(rand.NewPCG(1, 1)), db.Stats()
			for range 20_000 {
				require.NoError(t, db.Put(key(rng.IntN(100_000)), noisy(rng, 100)))
			}
			flush(t, db)
			after := db.Stats()
			n = after.ReadBytes - before.ReadBytes
			if large {
				require.NoError(t, db.Delete([]byte("large")))
				flush(t, db)
				require.Greater(t, db.Stats().GarbageBytes-after.GarbageBytes, int64(len(noise)*9/10), "its deletion is noticed")
			}
		})
		return n
	}
	without := readBytes(false, false)
	require.Less(t, readBytes(true, false), without*3/2)
	require.Less(t, readBytes(true, true), without*3/2+2<<20)
}

func TestSmallLoadsDoNotRewriteTheStore(t *testing.T) {
	for _, pause := range []time.Duration{0, time.Minute} {
		if testing.Short() && pause > 0 {
			continue
		}
		synctest.Test(t, func(t *testing.T) {
			const keys = 20_000
			db := open(t, storeDir, unsyncedInMemory(0))
			require.NoError(t, loadInOrder(t, db, 0, keys, 1, 500))
			for i := range 60 {
				require.NoError(t, loadInOrder(t, db, i, keys, keys/20, 500))
				pass(pause)
			}
			require.Less(t, db.Stats().CompactionBytes, tableAndValueBytes(db))
			require.Len(t, contents(t, db), keys)
			require.NoError(t, db.Verify(t.Context()))
		})
	}
}

func TestALoadThatWaitsForCompactionDoesNotHoldUpWriters(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		db := open(t, storeDir, unsyncedInMemory(0))
		require.NoError(t, loadInOrder(t, db, 0, 1000, 1, 100))
		release, loaded := db.HoldCompactions(), make(chan error)
		go func() {
			var err error
			for i := 0; i < 60 && err == nil; i++ {
				err = loadInOrder(t, db, i, 1000, 100, 100)
			}
			loaded <- err
		}()
		synctest.Wait()
		require.Less(t, db.Stats().Levels[0].Tables, 24)
		require.NoError(t, db.Put(key(0), nil))
		require.Zero(t, db.Stats().Stalls)
		release()
		require.NoError(t, <-loaded)
	})
}

func TestNoPutWaitsLongBehindALargeLoad(t *testing.T) {
	skipUnlessRoomy(t)
	synctest.Test(t, func(t *testing.T) {
		const keys, loadBytes = 180_000, 160 << 20
		sim := simfs.New()
		db, rng := open(t, storeDir, onSim(sim, lsm.SyncNever)), rand.New(rand.NewPCG(1, 1))
		put := func() { require.NoError(t, db.Put(key(rng.IntN(keys)), noisy(rng, 900))) }
		for range 8000 {
			put()
		}
		require.NoError(t, loadInOrder(t, db, 0, keys, 1, loadBytes/keys))
		// Every write to a table takes time, and puts take none, so they are always ahead.
		var tableWrites atomic.Int64
		sim.SetHooks(simfs.Hooks{Stall: func(op simfs.Op) {
			if op.Kind == "write" && strings.HasSuffix(op.Path, ".sst") {
				tableWrites.Add(1)
				<-time.After(time.Millisecond)
			}
		}})
		var longest int64
		for range 20_000 {
			before := tableWrites.Load()
			put()
			longest = max(longest, tableWrites.Load()-before)
		}
		const writeBytes = 256 << 10
		require.Less(t, longest*writeBytes, int64(8<<20))
		pass(time.Minute)
		require.False(t, db.Stats().Busy)
		require.Less(t, db.Stats().CompactionBytes, int64(4*loadBytes))
	})
}

func TestALoadOfLongKeysMakesFewSpillsAndFewTables(t *testing.T) {
	sim, rng := simfs.New(), rand.New(rand.NewPCG(1, 1))
	db := open(t, storeDir, onSim(sim, lsm.SyncNever))
	l := db.NewLoader()
	for range 200 {
		require.NoError(t, l.Put(noisy(rng, 60<<10), nil))
	}
	// The first and last keys of each are in memory.
	require.LessOrEqual(t, len(filesEndingIn(sim, ".sst")), 4)
	_, err := l.Commit(t.Context())
	require.NoError(t, err)
	require.Equal(t, 1, levelsInUse(db))
	require.Len(t, contents(t, db), 200)
	require.NoError(t, db.Close())
	require.LessOrEqual(t, len(filesEndingIn(sim, ".sst")), 2)
}
