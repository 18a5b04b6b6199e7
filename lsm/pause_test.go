package lsm_test

import (
	"errors"
	"path/filepath"
	"sync/atomic"
	"testing"
	"testing/synctest"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/varve/varve/internal/testkit/simfs"
	"github.com/varve/varve/lsm"
)

// Each function that these tests guard takes the view and one other thing, and only
// one order of the two is right. A test changes the store just before the view is
// loaded, and again just after. Whichever step comes first, one of those changes
// falls between the two.

// A pausedStore is a store that a test changes under one of its own calls.
type pausedStore struct {
	*lsm.DB
	sim    *simfs.FS
	pauser lsm.Pauser
	point  lsm.PausePoint
	paused atomic.Bool
}

func atBothPausePoints(t *testing.T, test func(*testing.T, *pausedStore)) {
	for name, point := range map[string]lsm.PausePoint{"before the view": lsm.BeforeViewLoad, "after the view": lsm.AfterViewLoad} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				s := &pausedStore{sim: simfs.New(), point: point}
				s.DB = opener(s.pauser.Open).must(t, storeDir, onSim(s.sim, lsm.SyncNever))
				test(t, s)
				require.True(t, s.paused.Load(), "the pause point was never reached")
			})
		})
	}
}

// once runs change the next time that the named function comes to the pause point.
func (s *pausedStore) once(function string, change func()) {
	s.pauser.Each(function, s.point, func() {
		if !s.paused.Swap(true) {
			change()
		}
	})
}

// overwriteAndFlush drops the version of "k" that the memtable has.
func (s *pausedStore) overwriteAndFlush(t *testing.T) {
	require.NoError(t, s.Put([]byte("k"), []byte("new")))
	flush(t, s.DB)
}

func TestAGetFindsAKeyWhoseOldVersionIsDroppedAsItBegins(t *testing.T) {
	atBothPausePoints(t, func(t *testing.T, s *pausedStore) {
		require.NoError(t, s.Put([]byte("k"), []byte("old")))
		s.once("(*DB).Get", func() { s.overwriteAndFlush(t) })
		got, err := s.Get([]byte("k"))
		require.NoError(t, err)
		require.Contains(t, []string{"old", "new"}, string(got))
	})
}

func TestAnIteratorFindsAKeyWhoseOldVersionIsDroppedAsItOpens(t *testing.T) {
	atBothPausePoints(t, func(t *testing.T, s *pausedStore) {
		require.NoError(t, s.Put([]byte("k"), []byte("old")))
		s.once("(*DB).Iter", func() { s.overwriteAndFlush(t) })
		require.Len(t, contents(t, s.DB), 1)
	})
}

func TestACheckpointHasAllThatItsViewHasThoughTheStoreIsFlushedAsItBegins(t *testing.T) {
	atBothPausePoints(t, func(t *testing.T, s *pausedStore) {
		require.NoError(t, s.Put([]byte("k"), []byte("old")))
		s.once("(*DB).Checkpoint", func() {
			s.overwriteAndFlush(t)
			require.NoError(t, s.Put([]byte("k"), []byte("newest")))
			require.NoError(t, s.Put([]byte("later"), nil))
		})
		dir := filepath.FromSlash("/data/copy")
		require.NoError(t, s.Checkpoint(t.Context(), dir))

		checkpoint := open(t, dir, onSim(s.sim, lsm.SyncNever))
		moments := []state{{{"k", "newest"}, {"later", ""}}}
		if s.point == lsm.AfterViewLoad {
			moments = append(moments, state{{"k", "new"}}) // The view's memtable took this write too.
		}
		require.Contains(t, moments, contents(t, checkpoint))
		// A checkpoint whose tables are ahead of its sequence number would hide this write.
		require.NoError(t, checkpoint.Put([]byte("k"), []byte("own")))
		compact(t, checkpoint)
		requireValue(t, checkpoint, "k", "own")
	})
}

func TestATransactionConflictsWithAWriteToAMemtableThatIsMadeAsItChecks(t *testing.T) {
	atBothPausePoints(t, func(t *testing.T, s *pausedStore) {
		txn := s.Begin()
		requireAbsent(t, txn, "k")
		require.NoError(t, txn.Put([]byte("result"), nil))
		require.NoError(t, s.Put([]byte("other"), nil))
		flush(t, s.DB) // Now the check begins outside the writer's lock, and there is no memtable.
		s.once("searchStore", func() { require.NoError(t, s.Put([]byte("k"), nil)) })
		require.ErrorIs(t, txn.Commit(), lsm.ErrConflict)
	})
}

func TestACompactionKeepsWhatASnapshotSeesThatOpensAsItBegins(t *testing.T) {
	atBothPausePoints(t, func(t *testing.T, s *pausedStore) {
		require.NoError(t, errors.Join(s.Put([]byte("a"), nil), s.Put([]byte("k"), []byte("old"))))
		compact(t, s.DB)
		synctest.Wait()
		var snapshot *lsm.Snapshot
		s.once("compactOnce", func() {
			snapshot = s.Snapshot()
			// A compaction that knew of this table, but not of the snapshot, would drop
			// the older table unread.
			assert.NoError(t, s.DeleteRange(lsm.Range{End: []byte("z")}))
			assert.NoError(t, s.Compact(t.Context(), lsm.Range{End: []byte{}}))
		})
		compact(t, s.DB)
		synctest.Wait()
		requireValue(t, snapshot, "k", "old")
	})
}
