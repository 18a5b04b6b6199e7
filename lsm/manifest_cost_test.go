package lsm_test

import (
	"encoding/binary"
	"math/rand/v2"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/varve/varve/lsm"
	"github.com/varve/varve/vfs"
)

// A manifestMeter counts the bytes that are written to manifests.
type manifestMeter struct {
	vfs.FS
	writtenBytes atomic.Int64
}

type meteredManifest struct {
	vfs.File
	meter *manifestMeter
}

func (m *manifestMeter) Create(name string) (vfs.File, error) {
	f, err := m.FS.Create(name)
	if err != nil || !strings.Contains(name, "varve.MANIFEST") {
		return f, err
	}
	return meteredManifest{f, m}, nil
}

func (f meteredManifest) WriteAt(p []byte, offset int64) (int, error) {
	f.meter.writtenBytes.Add(int64(len(p)))
	return f.File.WriteAt(p, offset)
}

// The first and last key of every table are held in memory, and written with
// every manifest.
func TestLongKeysCostLittleMemoryAndFewBytesOfManifest(t *testing.T) {
	skipUnlessRoomy(t)
	const budget, keys, keyBytes = 16 << 20, 1500, 60 << 10
	for name, sorted := range map[string]bool{"random": false, "sorted": true} {
		t.Run(name, func(t *testing.T) {
			before := settledResidentBytes(t)
			meter := &manifestMeter{FS: vfs.Disk()}
			db := open(t, t.TempDir(), lsm.Options{FS: meter, MemoryBudget: budget, Sync: lsm.SyncNever})
			noise, key := rand.NewChaCha8([32]byte{}), make([]byte, keyBytes)
			var peak int64
			for i := range keys {
				_, _ = noise.Read(key)
				if sorted {
					binary.BigEndian.PutUint16(key, uint16(i))
				}
				require.NoError(t, db.Put(key, nil))
				peak = max(peak, residentBytes(t)-before)
			}
			require.NoError(t, db.Close())
			t.Logf("%d MiB of memory, %d MiB of manifests", peak>>20, meter.writtenBytes.Load()>>20)
			require.Less(t, peak, int64(budget*5/4+32<<20))
			require.Positive(t, meter.writtenBytes.Load())
			require.Less(t, meter.writtenBytes.Load(), int64(3*keys*keyBytes))
		})
	}
}

func TestMemtablesGrowWithAManifestOfLongKeysSoThatFlushesStayFew(t *testing.T) {
	const keys, keyBytes = 80, 60 << 10
	db := opener(lsm.OpenNeverIdle).must(t, "", lsm.Options{InMemory: true, MemoryBudget: 4 << 20})
	defer db.HoldCompactions()()
	k := make([]byte, keyBytes)
	for i := range keys {
		copy(k, key(i))
		require.NoError(t, db.Put(k, nil))
	}
	require.NoError(t, db.FlushMemtables()) // Otherwise a flush that is under way would count for the later keys.
	early := db.Stats().Flushes
	require.GreaterOrEqual(t, early, int64(8), "a memtable of the budget's size holds 7 of these keys")
	for i := keys; i < 3*keys; i++ {
		copy(k, key(i))
		require.NoError(t, db.Put(k, nil))
	}
	require.NoError(t, db.FlushMemtables())
	t.Logf("%d flushes, and then %d", early, db.Stats().Flushes-early)
	require.Less(t, db.Stats().Flushes-early, early, "twice as many keys have taken fewer flushes")
}
