package lsm_test

import (
	"bytes"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/varve/varve/internal/testkit/simfs"
	"github.com/varve/varve/lsm"
)

func TestLargeValuesAreCompressedWrittenOnceAndNotReadForKeys(t *testing.T) {
	for c := range lsm.CompressionZstd + 1 {
		db := open(t, "", lsm.Options{InMemory: true, MemoryBudget: 4 << 20, Compression: c})
		for i := range 2000 {
			require.NoError(t, db.Put(key(i*7%2000), bytes.Repeat(value(i, 2000), 2)))
		}
		compact(t, db)
		s := db.Stats()
		require.InEpsilon(t, 2000*2000, s.ValueFileBytes, 0.05)
		require.Less(t, s.CompactionBytes, s.ValueFileBytes/10)
		require.Less(t, bytesRead(db, func() {
			it := db.Iter(lsm.Range{})
			for it.Next() {
				_, err := db.Has(it.Key())
				require.NoError(t, err)
			}
			require.NoError(t, it.Close())
		}), s.ValueFileBytes/10)
	}
}

func TestAValueOfTheGreatestSizeWorksUnderTheDefaultBudget(t *testing.T) {
	skipUnlessRoomy(t)
	dir, huge := t.TempDir(), bytes.Repeat(value(0, 1000), 512<<20/1000+1)[:512<<20]
	db := open(t, dir, lsm.Options{Sync: lsm.SyncNever})
	require.NoError(t, db.PutExpiring(key(0), huge, time.Now().Add(time.Hour)))
	require.NoError(t, db.Close())
	db = open(t, dir, lsm.Options{})
	want := bytes.Clone(huge[:1000])
	clear(huge)
	got, err := db.AppendValue(huge[:0], key(0))
	require.NoError(t, err)
	require.Equal(t, 512<<20/1000, bytes.Count(got, want))
	require.Len(t, got, 512<<20)
}

func TestAWriteMadeWhileItsKeysValueIsBeingMovedStands(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		sim := simfs.New()
		db := open(t, storeDir, onSim(sim, lsm.SyncNever))
		fill(t, db, 0, 50, 2000)
		compact(t, db)
		old := filesEndingIn(sim, ".val")
		deleteKeys(t, db, 47)
		var once sync.Once
		sim.SetHooks(simfs.Hooks{Stall: func(op simfs.Op) {
			if op.Kind == "create" && strings.HasSuffix(op.Path, ".val") {
				once.Do(func() {
					require.NoError(t, db.Delete(key(47)))
					require.NoError(t, db.Put(key(48), []byte("newer")))
					flush(t, db)
				})
			}
		}})
		compact(t, db)
		require.NotContains(t, filesEndingIn(sim, ".val"), old[0])
		requireContents(t, append(state{{string(key(48)), "newer"}}, filled(49, 50, 2000)...), openTiny(t, sim.Kill(), lsm.SyncNever))
	})
}

func TestADamagedValueStopsAnIteratorAndRepairLosesOnlyThatKey(t *testing.T) {
	sim := simfs.New()
	db := open(t, storeDir, onSim(sim, lsm.SyncNever))
	fill(t, db, 0, 1000, 10)
	compact(t, db)
	fill(t, db, 0, 20, 2000)
	require.NoError(t, db.Close())
	path := largest(sim, ".val")
	flipBit(sim, path, bytes.Index(sim.Files()[path], value(5, 2000))+99)

	db = open(t, storeDir, onSim(sim.Kill(), lsm.SyncNever))
	it := db.Iter(lsm.Range{})
	require.True(t, it.SeekGE(key(5)))
	require.Nil(t, it.Value())
	require.False(t, it.Next())
	require.Equal(t, path, requireCorrupt(t, it.Close()).File)
	dst, err := db.AppendValue([]byte("kept"), key(5))
	requireCorrupt(t, err)
	require.Equal(t, "kept", string(dst))

	report := requireRepairKeepsTheRest(t, sim, append(filled(0, 20, 2000), filled(20, 1000, 10)...))
	require.Equal(t, []lsm.LostKeys{{Range: lsm.Range{Start: key(5), End: lsm.After(key(5))}, File: path}}, report.LostKeys)
	require.Contains(t, report.String(), `.val", from "key0000005" up to "key0000005\x00"`)
	requireAbsent(t, openTiny(t, sim, lsm.SyncNever), string(key(5)))
}

func TestManySmallValueFilesAreMerged(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		db := inMemory(t)
		for i := range effort(1000) {
			require.NoError(t, db.Put(key(i), value(i, 1100)))
			flush(t, db)
			synctest.Wait()
		}
		require.Less(t, db.Stats().ValueFiles, 130)
		require.Less(t, tableCount(db), 10)
		requireContents(t, filled(0, effort(1000), 1100), db)
	})
}

func TestAValueFileCutShortWhileMappedGivesAnError(t *testing.T) {
	const count, size = 8, 200 << 10
	for _, compression := range []lsm.Compression{lsm.CompressionS2, lsm.CompressionNone} {
		dir := t.TempDir()
		db := opener(lsm.OpenNeverIdle).must(t, dir, lsm.Options{Sync: lsm.SyncNever, Compression: compression})
		fill(t, db, 0, count, size)
		compact(t, db)
		requireValue(t, db, string(key(0)), string(value(0, size)))
		paths, err := filepath.Glob(filepath.Join(dir, "*.val"))
		require.NoError(t, err)
		require.Len(t, paths, 1)
		info, err := os.Stat(paths[0])
		require.NoError(t, err)

		// The cut is in the middle of the last value, so its read faults when it is half done.
		require.NoError(t, os.Truncate(paths[0], info.Size()-info.Size()/count/2))
		_, err = db.Get(key(count - 1))
		require.Equal(t, paths[0], requireCorrupt(t, err).File)
		_, err = scan(db)
		requireCorrupt(t, err)
		requireValue(t, db, string(key(1)), string(value(1, size)))
	}
}
