package lsm_test

import (
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/varve/varve/internal/testkit/simfs"
	"github.com/varve/varve/lsm"
	"github.com/varve/varve/lsm/internal/tablecache"
)

// stallOneCall makes the next call of a kind, on a file with the given suffix,
// wait until resume is called.
func stallOneCall(sim *simfs.FS, kind, suffix string) (stalled *atomic.Bool, resume func()) {
	stalled, resumed := new(atomic.Bool), make(chan struct{})
	sim.SetHooks(simfs.Hooks{Stall: func(op simfs.Op) {
		if op.Kind == kind && strings.HasSuffix(op.Path, suffix) && !stalled.Swap(true) {
			<-resumed
		}
	}})
	return stalled, sync.OnceFunc(func() { close(resumed) })
}

func TestAReadThatIsStuckDelaysOnlyItself(t *testing.T) {
	const keys, largeKey = 6000, 9999
	large := []byte(strings.Repeat("compressible ", 400))
	get := func(i int, want []byte) func(*testing.T, *lsm.DB) {
		return func(t *testing.T, db *lsm.DB) {
			got, err := db.Get(key(i))
			assert.NoError(t, err)
			assert.Equal(t, want, got)
		}
	}
	iterate := func(t *testing.T, db *lsm.DB) {
		it := db.Iter(lsm.Range{Start: key(3000)})
		assert.True(t, it.First())
		assert.Equal(t, value(3000, 100), it.Value())
		assert.NoError(t, it.Close())
	}
	for name, c := range map[string]struct {
		call, suffix  string
		tableIsOpen   bool
		read          func(*testing.T, *lsm.DB)
		pinsMemtables bool
	}{
		"a get in ReadAt":         {call: "read", suffix: ".sst", tableIsOpen: true, read: get(3000, value(3000, 100))},
		"a get in a page fault":   {call: "mapread", suffix: ".sst", tableIsOpen: true, read: get(3000, value(3000, 100))},
		"a get opening the file":  {call: "open", suffix: ".sst", read: get(3000, value(3000, 100))},
		"a get loading the table": {call: "read", suffix: ".sst", read: get(3000, value(3000, 100))},
		"a get in a value file":   {call: "read", suffix: ".val", read: get(largeKey, large)},
		"an iterator":             {call: "read", suffix: ".sst", tableIsOpen: true, read: iterate, pinsMemtables: true},
	} {
		t.Run(name, func(t *testing.T) {
			if testing.Short() && name != "a get in ReadAt" {
				t.Skip("one case is enough for -short")
			}
			synctest.Test(t, func(t *testing.T) {
				sim := simfs.New()
				reopen := opener(lsm.OpenWithLimits(func(l *tablecache.Limits) {
					l.CacheBytes, l.OpenFiles = 0, 4
					if c.call != "mapread" {
						l.MapBytes = 0
					}
				}))
				db := reopen.must(t, storeDir, onSim(sim, lsm.SyncNever))
				fill(t, db, 0, keys, 100)
				require.NoError(t, db.Put(key(largeKey), large))
				compact(t, db)
				require.NoError(t, db.Close())
				db = reopen.must(t, storeDir, onSim(sim, lsm.SyncNever))
				put(t, db, "in the memtable")
				synctest.Wait()
				if c.tableIsOpen {
					get(2900, value(2900, 100))(t, db)
				}

				stalled, resume := stallOneCall(sim, c.call, c.suffix)
				var reader sync.WaitGroup
				reader.Go(func() { c.read(t, db) })
				defer reader.Wait()
				defer resume()
				synctest.Wait()
				require.True(t, stalled.Load())

				for range 3 {
					fill(t, db, 0, keys, 101)
					compact(t, db)
				}
				require.Equal(t, c.pinsMemtables, db.FlushedMemtableBytes() > 0)
				require.Less(t, sim.Used(), int64(3*keys*120), "only the tables of the stuck read are kept")

				// The cache is filled, and must still take in a new page.
				for i := range keys {
					_, err := db.Get(key(i))
					require.NoError(t, err)
				}
				before := db.Stats().CacheHits
				for range 10 {
					get(keys/2, value(keys/2, 101))(t, db)
				}
				require.Greater(t, db.Stats().CacheHits, before+5)

				resume()
				reader.Wait()
				synctest.Wait()
				require.Zero(t, db.FlushedMemtableBytes())
				require.Less(t, sim.Used(), int64(3*keys*120/2))
				require.NoError(t, db.Close())
				require.Zero(t, sim.Handles())
				require.Empty(t, sim.Misuse())
			})
		})
	}
}

func TestCloseWaitsForAReadOfAFileAndLeavesNothingOpen(t *testing.T) {
	for _, call := range []string{"open", "mapread"} {
		synctest.Test(t, func(t *testing.T) {
			sim := simfs.New()
			db := open(t, storeDir, onSim(sim, lsm.SyncNever))
			put(t, db, "a")
			require.NoError(t, db.Close())
			db = open(t, storeDir, onSim(sim, lsm.SyncNever))
			synctest.Wait()

			_, resume := stallOneCall(sim, call, ".sst")
			var calls sync.WaitGroup
			calls.Go(func() {
				_, err := db.Get([]byte("a"))
				assert.ErrorIs(t, err, lsm.ErrClosed)
			})
			synctest.Wait()
			var closed atomic.Bool
			calls.Go(func() {
				assert.NoError(t, db.Close())
				closed.Store(true)
			})
			synctest.Wait()
			assert.False(t, closed.Load())
			resume()
			calls.Wait()
			require.Zero(t, sim.Handles())
			require.Empty(t, sim.Misuse())
		})
	}
}
