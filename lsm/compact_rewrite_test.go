package lsm_test

import (
	"math/rand/v2"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"

	"github.com/stretchr/testify/require"

	"github.com/varve/varve/internal/testkit/simfs"
	"github.com/varve/varve/lsm"
)

func TestAFlushDuringAMergeWithinLevel0StaysOnTop(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		sim := simfs.New()
		db := open(t, storeDir, onSim(sim, lsm.SyncNever))
		require.NoError(t, loadInOrder(t, db, 0, 1000, 1, 500))
		synctest.Wait()
		release := db.HoldCompactions()
		require.NoError(t, db.Delete(key(5)))
		for range 8 {
			require.NoError(t, db.Put(key(1), []byte("old")))
			require.NoError(t, db.Put(key(900), []byte("old")))
			flush(t, db)
			synctest.Wait()
		}
		var tables atomic.Int32
		resume := make(chan struct{})
		sim.SetHooks(simfs.Hooks{Stall: func(op simfs.Op) {
			if op.Kind == "create" && strings.HasSuffix(op.Path, ".sst") && tables.Add(1) == 1 {
				<-resume
			}
		}})
		release()
		synctest.Wait()
		require.NoError(t, db.Put(key(1), []byte("new")))
		flush(t, db)
		close(resume)
		synctest.Wait()

		require.Equal(t, 2, db.Stats().Levels[0].Tables)
		requireValue(t, db, string(key(1)), "new")
		requireAbsent(t, db, string(key(5)))
		require.NoError(t, db.Verify(t.Context()))
	})
}

func TestATableThatSpansTheStoreGoesDownInPartsThatSurviveACrash(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const keys, valueBytes = 4000, 500
		sim, rng := simfs.New(), rand.New(rand.NewPCG(1, 1))
		db := openTiny(t, sim, lsm.SyncNever)
		_, err := startLoad(t, db, 0, keys, valueBytes).Commit(t.Context())
		require.NoError(t, err)
		compact(t, db)
		before, old := filled(0, keys, valueBytes), db.Snapshot()

		want := slices.Clone(before)
		for i := keys - 100; i > 0; i -= 100 {
			require.NoError(t, db.DeleteRange(lsm.Range{Start: key(i), End: key(i + 20)}))
			require.NoError(t, db.Put(key(i+1), nil))
			want = slices.Replace(want, i, i+20, pair{key: string(key(i + 1))})
		}
		require.NoError(t, db.Sync())
		var crashes []*simfs.FS
		sim.SetHooks(simfs.Hooks{After: func(op simfs.Op) {
			if op.Kind == "rename" {
				crashes = append(crashes, sim.PowerCut(rng))
			}
		}})
		jobs := db.Stats().Compactions
		compact(t, db)
		sim.SetHooks(simfs.Hooks{})
		require.GreaterOrEqual(t, db.Stats().Compactions-jobs, int64(4))
		requireContents(t, want, db)
		requireContents(t, before, old)

		for i := 0; i < len(crashes); i += max(len(crashes)/effort(12), 1) {
			recovered := openTiny(t, crashes[i], lsm.SyncNever)
			requireContents(t, want, recovered)
			require.NoError(t, recovered.Verify(t.Context()))
			require.NoError(t, recovered.Close())
		}
	})
}
