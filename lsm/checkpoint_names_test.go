package lsm_test

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/varve/varve/internal/testkit/simfs"
	"github.com/varve/varve/lsm"
)

func TestANameStandsForOneContentInAStoreAndItsCheckpoints(t *testing.T) {
	eachSeed(t, 3, func(t *testing.T, seed uint64) {
		sim, rng := simfs.New(), rand.New(rand.NewPCG(seed, 0))
		seen, backups := map[string][]byte{}, 0
		noteFiles := func(dir string) {
			for path, data := range sim.Files() {
				name := filepath.Base(path)
				if filepath.Dir(path) != dir || path == filepath.Join(dir, "varve.MANIFEST") || strings.HasSuffix(name, ".wal") {
					continue
				}
				require.True(t, seen[name] == nil || bytes.Equal(seen[name], data), "%s has two contents", name)
				seen[name] = data
			}
		}
		checkpoint := func(db *lsm.DB) string {
			backups++
			dir := filepath.Join(backupDir, fmt.Sprint(backups))
			require.NoError(t, db.Checkpoint(t.Context(), dir))
			noteFiles(dir)
			return dir
		}
		dir := storeDir
		for range 15 {
			db := open(t, dir, onSim(sim, lsm.SyncAlways))
			var last string
			for range 2 {
				require.NoError(t, db.Put(key(rng.IntN(5)), value(rng.IntN(1<<30), 2000)))
				last = checkpoint(db)
			}
			if rng.IntN(2) == 0 {
				sim = sim.PowerCut(rng)
				opts := onSim(sim, lsm.SyncAlways)
				opts.ReadOnly = true
				crashed := open(t, dir, opts)
				checkpoint(crashed)
				require.NoError(t, crashed.Close())
				db = open(t, dir, onSim(sim, lsm.SyncAlways))
			}
			require.NoError(t, db.Close())
			noteFiles(dir)
			if rng.IntN(4) == 0 {
				dir = last // a restore
			}
		}
	})
}

func TestACheckpointThatCopiesDamageFailsAndLeavesNothing(t *testing.T) {
	sim, _ := layeredStore(t, 0, lsm.CompressionS2)
	for path, data := range sim.Files() {
		if path == manifestPath || strings.HasSuffix(path, ".wal") {
			continue // Open refuses these
		}
		for _, offset := range []int{0, len(data) / 2, len(data) - 1} {
			image := sim.Kill()
			flipBit(image, path, offset)
			image.SetHooks(simfs.Hooks{Fail: func(op simfs.Op) error {
				if op.Kind == "link" {
					return syscall.EXDEV
				}
				return nil
			}})
			opts := onSim(image, lsm.SyncNever)
			opts.ReadOnly = true
			before := image.Files()
			db := open(t, storeDir, opts)
			require.Equal(t, path, requireCorrupt(t, db.Checkpoint(t.Context(), backupDir)).File)
			require.Equal(t, before, image.Files())
			require.NoError(t, db.Close())
		}
	}
}

func TestACheckpointReadsNoFileThatItLinks(t *testing.T) {
	sim, _ := layeredStore(t, 0, lsm.CompressionS2)
	opts := onSim(sim, lsm.SyncNever)
	opts.ReadOnly = true
	db := open(t, storeDir, opts)
	sim.SetHooks(simfs.Hooks{After: func(op simfs.Op) {
		if strings.HasSuffix(op.Kind, "read") {
			t.Errorf("%v", op)
		}
	}})
	require.NoError(t, db.Checkpoint(t.Context(), backupDir))
}
