package lsm_test

import (
	"errors"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"testing"
	"testing/synctest"

	"github.com/stretchr/testify/require"

	"github.com/varve/varve/internal/testkit/simfs"
	"github.com/varve/varve/lsm"
)

var backupDir = filepath.FromSlash("/backups/one")

func TestACheckpointLinksOnlyTablesAndGoesItsOwnWay(t *testing.T) {
	dir, backup := t.TempDir(), filepath.Join(t.TempDir(), "new", "backup")
	db := open(t, dir, lsm.Options{Sync: lsm.SyncNever})
	fill(t, db, 0, 100, 100)
	compact(t, db)
	fill(t, db, 100, 200, 100)
	require.NoError(t, db.Checkpoint(t.Context(), backup))
	var linked []string
	for name := range readDir(t, backup) {
		ours, _ := os.Stat(filepath.Join(dir, name))
		if theirs, _ := os.Stat(filepath.Join(backup, name)); ours != nil && os.SameFile(ours, theirs) {
			linked = append(linked, filepath.Ext(name))
		}
	}
	require.Equal(t, []string{".sst"}, linked)

	deleteKeys(t, db, 150)
	compact(t, db)
	copied := open(t, backup, lsm.Options{MustExist: true, Sync: lsm.SyncNever})
	fill(t, copied, 200, 300, 100)
	compact(t, copied)
	requireContents(t, filled(0, 300, 100), copied)
	requireContents(t, filled(150, 200, 100), db)
}

func TestACheckpointNeverOverwrites(t *testing.T) {
	dir, taken := t.TempDir(), t.TempDir()
	db := open(t, dir, lsm.Options{})
	require.NoError(t, os.WriteFile(filepath.Join(taken, "notes"), []byte("mine"), 0o600))
	require.ErrorIs(t, db.Checkpoint(t.Context(), taken), fs.ErrExist)
	require.ErrorIs(t, db.Checkpoint(t.Context(), dir), fs.ErrExist)
	require.Error(t, db.Checkpoint(t.Context(), filepath.Join(taken, "notes")))
	require.Equal(t, map[string]string{"notes": "mine"}, readDir(t, taken))
}

func TestInMemoryAndReadOnlyStoresMakeCheckpoints(t *testing.T) {
	first, second := t.TempDir(), t.TempDir()
	db := inMemory(t)
	fill(t, db, 0, 5000, 200)
	require.NoError(t, db.Checkpoint(t.Context(), first))
	require.NoError(t, open(t, first, lsm.Options{ReadOnly: true}).Checkpoint(t.Context(), second))
	requireContents(t, filled(0, 5000, 200), open(t, second, lsm.Options{MustExist: true}))
}

func TestACheckpointOfABusyStoreIsOneMoment(t *testing.T) {
	sim, o := simfs.New(), newOracle(nil)
	db := openTiny(t, sim, lsm.SyncNever)
	var wg sync.WaitGroup
	defer wg.Wait()
	wg.Go(func() {
		for i := 0; ; i++ {
			v := string(value(i, 100))
			if o.commit(db, lsm.SyncNever, write{pair: pair{string(key(i % 300)), v}}, write{pair: pair{"last", v}}) != nil {
				return
			}
		}
	})
	defer func() { require.NoError(t, db.Close()) }()
	for i := range 20 {
		dir, before := filepath.Join(backupDir, string(key(i))), o.afterKill()
		require.NoError(t, db.Checkpoint(t.Context(), dir))
		require.NoError(t, o.allows(before, contents(t, open(t, dir, onSim(sim, lsm.SyncNever)))))
	}
}

// requireWholeOrRefused opens a checkpoint as carelessly as a user might.
func requireWholeOrRefused(t *testing.T, sim *simfs.FS, want state) (whole bool) {
	t.Helper()
	names, _ := sim.List(backupDir)
	if len(names) == 0 {
		return false
	}
	opts := onSim(sim, lsm.SyncNever)
	_, repairErr := lsm.Repair(t.Context(), backupDir, &opts)
	db, err := lsm.Open(backupDir, &opts)
	if err != nil {
		require.ErrorContains(t, err, "never finished")
		require.ErrorContains(t, repairErr, "never finished")
		return false
	}
	requireContents(t, want, db)
	require.NoError(t, errors.Join(repairErr, db.Verify(t.Context()), db.Close()))
	return true
}

func TestAHalfMadeCheckpointIsNeverTakenForAWholeOne(t *testing.T) {
	eachSeed(t, 4, func(t *testing.T, seed uint64) {
		sim, o, rng := simfs.New(), newOracle(nil), rand.New(rand.NewPCG(seed, 0))
		db := openTiny(t, sim, lsm.SyncNever)
		churn(db, o, lsm.SyncNever, rng, 40, func(err error) { require.NoError(t, err) })
		synctest.Wait()
		var images []*simfs.FS
		sim.SetHooks(simfs.Hooks{
			After: func(simfs.Op) { images = append(images, sim.PowerCut(rng), sim.Kill()) },
			Fail: func(op simfs.Op) error {
				if op.Kind == "link" && seed%2 == 0 {
					return syscall.EXDEV
				}
				return nil
			},
		})
		require.NoError(t, db.Checkpoint(t.Context(), backupDir))
		sim.SetHooks(simfs.Hooks{})
		require.True(t, requireWholeOrRefused(t, sim.PowerCut(rng), o.live()))
		for _, image := range images {
			requireWholeOrRefused(t, image, o.live())
		}
	})
}

func TestACheckpointThatFailsLeavesNothingHalfMade(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		sim, want := layeredStore(t, 0, lsm.CompressionS2)
		for n, failed := 1, true; failed; n++ {
			image, calls := sim.Kill(), 0
			db := open(t, storeDir, onSim(image, lsm.SyncNever))
			synctest.Wait()
			image.SetHooks(simfs.Hooks{Fail: func(op simfs.Op) error {
				if calls++; calls == n || op.Kind == "link" {
					return syscall.EIO
				}
				return nil
			}})
			err := db.Checkpoint(t.Context(), backupDir)
			image.SetHooks(simfs.Hooks{})
			if failed = calls >= n; err != nil && !requireWholeOrRefused(t, image.Kill(), want) {
				require.ErrorIs(t, err, syscall.EIO)
				require.NoError(t, db.Checkpoint(t.Context(), backupDir), "a second try")
			}
			require.True(t, requireWholeOrRefused(t, image, want))
			require.NoError(t, db.Close())
			require.Zero(t, image.Handles())
			require.False(t, strings.Contains(strings.Join(filesEndingIn(image, ""), " "), "INCOMPLETE"))
		}
	})
}
