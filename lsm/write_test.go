package lsm_test

import (
	"bytes"
	"math/bits"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/varve/varve/internal/testkit/simfs"
	"github.com/varve/varve/lsm"
)

func TestEmptyKeysAndValuesAreNeverNil(t *testing.T) {
	db := inMemory(t)
	require.NoError(t, db.Put(nil, nil))
	for range 2 {
		got, err := db.Get([]byte{})
		require.NoError(t, err)
		it := db.Iter(lsm.Range{})
		require.True(t, it.Last())
		require.Equal(t, [][]byte{{}, {}, {}}, [][]byte{got, it.Key(), it.Value()})
		require.NoError(t, it.Close())
		flush(t, db)
	}
}

func TestAWriteBeyondALimitIsRefusedWhole(t *testing.T) {
	db := inMemory(t)
	longest := bytes.Repeat([]byte{'k'}, 64<<10)
	require.NoError(t, db.Put(longest, []byte("fits")))
	require.ErrorIs(t, db.Put(lsm.After(longest), nil), lsm.ErrTooLarge)
	require.ErrorIs(t, db.Delete(lsm.After(longest)), lsm.ErrTooLarge)
	require.ErrorIs(t, db.Put(key(0), make([]byte, 512<<20+1)), lsm.ErrTooLarge)

	var b lsm.Batch
	b.Put(key(0), nil)
	b.Put(lsm.After(longest), nil)
	require.ErrorIs(t, db.Write(&b), lsm.ErrTooLarge)
	flush(t, db)
	requireContents(t, state{{string(longest), "fits"}}, db)

	it := db.Iter(lsm.Range{Start: longest, End: append(longest, longest...)}) // a bound may be longer
	require.True(t, it.Last())
	require.NoError(t, it.Close())
	b.Reset()
	b.Put(key(0), nil)
	require.NoError(t, db.Write(&b))
}

// skipUnlessRoomy skips a test that needs gigabytes, or that measures memory.
func skipUnlessRoomy(t *testing.T) {
	if testing.Short() || lsm.Race || bits.UintSize == 32 {
		t.Skip("needs a 64-bit process, without -short or the race detector")
	}
}

func TestABatchHoldsOneGiBAndNoMore(t *testing.T) {
	skipUnlessRoomy(t)
	var b lsm.Batch
	v := make([]byte, 512<<20)
	b.Put(key(0), v)
	b.Put(key(1), v)
	require.ErrorIs(t, inMemory(t).Write(&b), lsm.ErrTooLarge)
}

func TestABatchMayBeFarLargerThanTheBudget(t *testing.T) {
	sim := simfs.New()
	db := open(t, storeDir, onSim(sim, lsm.SyncAlways))
	var b lsm.Batch
	for i := range 20000 {
		b.Put(key(i), value(i, 400))
	}
	require.NoError(t, db.Write(&b))
	requireContents(t, filled(0, 20000, 400), open(t, storeDir, onSim(sim.Kill(), lsm.SyncAlways)))
}

func TestABatchAppliesInOrderCopiesItsArgumentsAndStaysUsable(t *testing.T) {
	db := inMemory(t)
	var b lsm.Batch
	require.NoError(t, db.Write(&b))
	k, v := []byte("a"), []byte("1")
	b.Put(k, v)
	b.Delete(k)
	k[0] = 'b'
	b.Delete(k)
	b.Put(k, v)
	k[0], v[0] = 'x', 'x'
	for range 2 {
		require.NoError(t, db.Write(&b))
		require.Equal(t, 4, b.Len())
		requireContents(t, state{{"b", "1"}}, db)
		require.NoError(t, db.Delete([]byte("b")))
	}
	b.Reset()
	require.Zero(t, b.Len())
}

func TestSyncedWritersShareASyncAndNothingShowsBeforeIt(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		sim, hold := simfs.New(), make(chan struct{})
		db := open(t, storeDir, onSim(sim, lsm.SyncAlways))
		fill(t, db, 0, 1, 10)
		synctest.Wait()
		syncs := 0
		sim.SetHooks(simfs.Hooks{Stall: func(op simfs.Op) {
			if op.Kind == "sync" {
				syncs++
				<-hold
			}
		}})
		var wg sync.WaitGroup
		for i := 1; i <= 64; i++ {
			wg.Go(func() { fill(t, db, i, i+1, 10) })
		}
		synctest.Wait()
		requireContents(t, filled(0, 1, 10), db)
		close(hold)
		wg.Wait()
		require.Equal(t, 2, syncs)
		requireContents(t, filled(0, 65, 10), db)
		sim.SetHooks(simfs.Hooks{})
	})
}

func TestAWriterThatHoldsAnIteratorAndASnapshotDoesNotDeadlock(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		db := openTiny(t, simfs.New(), lsm.SyncNever)
		fill(t, db, 0, 100, 50)
		snapshot, it := db.Snapshot(), db.Iter(lsm.Range{})
		var seen state
		for k, v := range it.All() {
			seen = append(seen, pair{string(k), string(v)})
			fill(t, db, 0, 100, 60)
		}
		require.NoError(t, it.Close())
		require.Empty(t, filled(0, 100, 50).diff(seen))
		requireContents(t, seen, snapshot)
		require.Greater(t, db.Stats().Flushes, int64(50))
	})
}

func TestTheFirstWriteAfterASealDoesNotWaitForTheFlush(t *testing.T) {
	for name, seal := range map[string]func(*testing.T, *lsm.DB){
		"Compact": func(t *testing.T, db *lsm.DB) { flush(t, db) },
		"idling":  func(*testing.T, *lsm.DB) {},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				sim, held, hold := simfs.New(), make(chan struct{}), make(chan struct{})
				db := open(t, storeDir, lsm.Options{FS: sim, Sync: lsm.SyncNever, MemoryBudget: 16 << 20})
				fill(t, db, 0, 400, 1000) // worth a flush, and too little to ask for the next log
				stall := sync.OnceFunc(func() { close(held); <-hold })
				sim.SetHooks(simfs.Hooks{Stall: func(op simfs.Op) {
					if op.Kind == "create" && strings.HasSuffix(op.Path, ".sst") {
						stall()
					}
				}})
				var wg sync.WaitGroup
				wg.Go(func() { seal(t, db) })
				<-held
				var written atomic.Bool
				wg.Go(func() { written.Store(db.Put(key(400), value(400, 1000)) == nil) })
				synctest.Wait()
				assert.True(t, written.Load())
				close(hold)
				wg.Wait()
				requireContents(t, filled(0, 401, 1000), db)
			})
		})
	}
}
