package lsm_test

import (
	"bytes"
	"io/fs"
	"math/rand/v2"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"testing/synctest"

	"github.com/stretchr/testify/require"

	"github.com/varve/varve/internal/testkit/simfs"
	"github.com/varve/varve/lsm"
)

func repair(t testing.TB, sim *simfs.FS) (lsm.RepairReport, error) {
	opts := onSim(sim, lsm.SyncNever)
	return lsm.Repair(t.Context(), storeDir, &opts)
}

func TestRepairLeavesAWholeStoreAlone(t *testing.T) {
	closed, _ := layeredStore(t, 0, lsm.CompressionS2)
	for _, sim := range []*simfs.FS{closed, crashedStore(t, 10)} {
		before := sim.Files()
		report, err := repair(t, sim)
		require.NoError(t, err)
		require.Zero(t, report)
		require.Equal(t, before, sim.Files())
	}
}

func TestRepairRefusesAnOpenOrAbsentStore(t *testing.T) {
	sim := simfs.New()
	_, err := repair(t, sim)
	require.ErrorIs(t, err, fs.ErrNotExist)
	openTiny(t, sim, lsm.SyncNever)
	_, err = repair(t, sim)
	require.ErrorIs(t, err, lsm.ErrLocked)
}

func TestRepairLosesOnlyTheDamagedBlockAndSaysWhereOldValuesShow(t *testing.T) {
	sim := simfs.New()
	db := open(t, storeDir, onSim(sim, lsm.SyncNever))
	fill(t, db, 400, 600, 10)
	flush(t, db)
	fill(t, db, 0, 1000, 100)
	require.NoError(t, db.Close())
	path := largest(sim, ".sst")
	for _, i := range []int{100, 500} {
		flipBit(sim, path, bytes.Index(sim.Files()[path], value(i, 100)))
	}
	damaged, want := sim.Files()[path], filled(0, 1000, 100)

	report := requireRepairKeepsTheRest(t, sim, want)
	require.Len(t, report.LostKeys, 2)
	for i, lost := range report.LostKeys {
		require.Less(t, len(want.within(lost.Range)), 25)
		require.Equal(t, path, lost.File)
		require.Equal(t, i == 1, lost.OlderMayShow)
	}
	require.Equal(t, damaged, sim.Files()[path+".damaged"])
}

func TestARebuildGoesBySequenceNumberAndLeavesOutUnfinishedFiles(t *testing.T) {
	sim, want := layeredStore(t, 0, lsm.CompressionS2)
	other, _ := layeredStore(t, 1, lsm.CompressionS2)
	paths, files := filesEndingIn(sim, ".sst"), sim.Files()
	sim.SetFile(paths[0], files[paths[2]])
	sim.SetFile(paths[2], files[paths[0]])
	unfinished, data := filepath.Join(storeDir, "varve-000099.sst"), other.Files()[largest(other, ".sst")]
	sim.SetFile(unfinished, data[:len(data)/2])
	sim.SetFile(manifestPath, nil)

	report := requireRepairKeepsTheRest(t, sim, want)
	require.Empty(t, report.LostKeys)
	require.Equal(t, []string{unfinished + ".damaged"}, report.SetAside)
}

func TestARebuildAfterAnyKillKeepsEveryAcknowledgedWrite(t *testing.T) {
	eachSeed(t, 2, func(t *testing.T, seed uint64) {
		o, images := crashEverywhere(t, lsm.SyncNever, rand.New(rand.NewPCG(seed, 0)), func(sim *simfs.FS, o *oracle) (*simfs.FS, promise) {
			p := o.afterKill()
			return sim.Kill(), p
		})
		for n := int(seed % 3); n < len(images); n += 3 {
			if i := images[n]; len(filesEndingIn(i.fs, ".sst")) > 0 {
				_, want := recoverFrom(t, o, image{i.fs.Kill(), i.promise, i.after})
				i.fs.SetFile(manifestPath, nil)
				_, err := repair(t, i.fs)
				require.NoError(t, err, "after %v", i.after)
				got := contents(t, openTiny(t, i.fs, lsm.SyncNever))
				if o.allows(i.promise, got) == nil { // perhaps with a load that had its receipt, and no more
					continue
				}
				for _, p := range want { // the report warns that a deleted key may be back
					j, found := got.search(p.key)
					require.True(t, found && got[j] == p, "%q after %v", p.key, i.after)
				}
			}
		}
	})
}

func TestARepairThatIsCutShortOrFailsCanBeRunAgain(t *testing.T) {
	for _, loseManifest := range []bool{false, true} {
		sim, _ := layeredStore(t, 0, lsm.CompressionS2)
		db := open(t, storeDir, onSim(sim, lsm.SyncAlways))
		fill(t, db, 200, 210, 20)
		sim = sim.Kill()
		flipBit(sim, largest(sim, ".sst"), 100)
		if loseManifest {
			sim.SetFile(manifestPath, nil)
		}
		clean, rng := sim.Kill(), rand.New(rand.NewPCG(1, 1))
		stop := record(clean, func() (*simfs.FS, promise) { return clean.PowerCut(rng), 0 })
		_, err := repair(t, clean)
		require.NoError(t, err)
		images := stop()
		want := contents(t, open(t, storeDir, onSim(clean, lsm.SyncNever)))
		for n, failed := 1, true; failed; n++ {
			broken, calls := sim.Kill(), 0
			broken.SetHooks(simfs.Hooks{Fail: func(simfs.Op) error {
				if calls++; calls == n {
					return syscall.EIO
				}
				return nil
			}})
			if _, err := repair(t, broken); err != nil {
				require.ErrorIs(t, err, syscall.EIO)
			}
			failed, images = calls >= n, append(images, image{fs: broken.Kill()})
		}
		for _, i := range images {
			_, err := repair(t, i.fs)
			require.NoError(t, err)
			requireContents(t, want, open(t, storeDir, onSim(i.fs, lsm.SyncNever)))
			require.NotEmpty(t, filesEndingIn(i.fs, ".sst.damaged"))
		}
	}
}

func TestRepairPrefersTheCopyThatAHalfDoneCompactionMadeOfALostWrite(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		sim := simfs.New()
		db := open(t, storeDir, onSim(sim, lsm.SyncNever))
		fill(t, db, 0, 20000, 100)
		compact(t, db)
		for _, version := range []string{"old", "new"} {
			require.NoError(t, db.Put(key(0), []byte(version)))
			require.NoError(t, db.Put(key(19999), []byte(version)))
			flush(t, db)
		}
		all, made := filesEndingIn(sim, ".sst"), false
		sim.SetHooks(simfs.Hooks{Fail: func(op simfs.Op) error {
			if made = made || op.Kind == "rename"; made && op.Kind == "create" && strings.HasSuffix(op.Path, ".sst") {
				return syscall.EIO
			}
			return nil
		}})
		require.ErrorIs(t, db.Compact(t.Context(), lsm.Range{}), syscall.EIO)
		require.NoError(t, db.Close())
		sim.SetHooks(simfs.Hooks{})

		newest := all[len(all)-1]
		flipBit(sim, newest, bytes.Index(sim.Files()[newest], []byte("new")))
		_, err := repair(t, sim)
		require.NoError(t, err)
		db = open(t, storeDir, onSim(sim, lsm.SyncNever))
		require.NoError(t, db.Verify(t.Context()))
		requireValue(t, db, string(key(0)), "new")
		requireValue(t, db, string(key(19999)), "old")
	})
}
