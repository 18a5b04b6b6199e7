package lsm_test

import (
	"fmt"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/varve/varve/internal/testkit/simfs"
	"github.com/varve/varve/lsm"
)

func TestRepairReportsEveryFileThatItCannotRead(t *testing.T) {
	sim, want := layeredStore(t, 0, lsm.CompressionS2)
	for path, data := range sim.Files() {
		if path == manifestPath {
			continue
		}
		for _, unreadable := range [][]byte{value(1, len(data)), make([]byte, len(data))} {
			image := sim.Kill()
			image.SetFile(path, unreadable)
			image.SetFile(manifestPath, nil)
			report, err := repair(t, image.Kill())
			require.NoError(t, err)
			require.Contains(t, report.String(), filepath.Base(path))
			if filepath.Ext(path) == ".sst" {
				requireRepairKeepsTheRest(t, image, want)
			}
		}
	}
}

func TestRepairLeavesAnUnrecognizedFileWhereItIs(t *testing.T) {
	sim, want := layeredStore(t, 0, lsm.CompressionS2)
	mine := filepath.Join(storeDir, "varve-20261221.sst")
	sim.SetFile(mine, value(1, 500))
	flipBit(sim, largest(sim, ".val"), 100)
	report := requireRepairKeepsTheRest(t, sim, want)
	require.Equal(t, []string{mine}, report.Unrecognized)
	require.Len(t, report.LostKeys, 1, "the manifest shows that the file held none of the store's keys")
	require.Equal(t, value(1, 500), sim.Files()[mine])
}

func TestAMissingTableIsInLostKeysWhateverOrphanLiesBesideIt(t *testing.T) {
	// Each orphan is a finished table of the keys from..to, with the values that the store has.
	orphanOf := func(from, to int) []byte {
		sim := simfs.New()
		db := open(t, storeDir, onSim(sim, lsm.SyncNever))
		fill(t, db, from, to, 50)
		require.NoError(t, db.Close())
		return sim.Files()[largest(sim, ".sst")]
	}
	sim := simfs.New()
	for from := 0; from < 300; from += 100 {
		db := open(t, storeDir, onSim(sim, lsm.SyncNever))
		fill(t, db, from, from+100, 50)
		require.NoError(t, db.Close())
	}
	for _, missing := range filesEndingIn(sim, ".sst") {
		for _, keys := range [][2]int{{0, 10}, {120, 130}, {0, 300}} {
			for _, number := range []int{0, 99} {
				image := sim.Kill()
				image.SetFile(missing, nil)
				image.SetFile(filepath.Join(storeDir, fmt.Sprintf("varve-%06d.sst", number)), orphanOf(keys[0], keys[1]))
				report := requireRepairKeepsTheRest(t, image, filled(0, 300, 50))
				require.Len(t, report.LostKeys, 1)
				require.Equal(t, missing, report.LostKeys[0].File)
			}
		}
	}
}

func TestAnyMissingFileBesideAnOrphanIsReported(t *testing.T) {
	sim, want := layeredStore(t, 0, lsm.CompressionS2)
	other := simfs.New()
	db := open(t, storeDir, onSim(other, lsm.SyncNever))
	require.NoError(t, db.Put([]byte("zebra"), nil))
	require.NoError(t, db.Close())
	for path := range sim.Files() {
		if path == manifestPath || filepath.Ext(path) == ".wal" {
			continue
		}
		image := sim.Kill()
		image.SetFile(path, nil)
		image.SetFile(filepath.Join(storeDir, "varve-000099.sst"), other.Files()[largest(other, ".sst")])
		require.False(t, requireRepairKeepsTheRest(t, image, want).ManifestRebuilt, path)
	}
}
