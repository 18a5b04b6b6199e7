package lsm_test

import (
	"bytes"
	"strings"
	"sync"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/varve/varve/internal/testkit/simfs"
	"github.com/varve/varve/lsm"
)

func TestRepairOfALostManifestLeavesALargeBatchWholeOrAbsent(t *testing.T) {
	for _, rangeDelete := range []bool{false, true} {
		sim := simfs.New()
		db := open(t, storeDir, onSim(sim, lsm.SyncAlways))
		db.SetLargeCost(10_000)
		fill(t, db, 0, 20, 10)
		var b lsm.Batch
		after := filled(0, 200, 10)
		if rangeDelete {
			b.DeleteRange(lsm.Range{})
			after = filled(20, 200, 10)
		}
		for i := 20; i < 200; i++ {
			b.Put(key(i), value(i, 10))
		}
		var kills []map[string][]byte
		var mu sync.Mutex
		sim.SetHooks(simfs.Hooks{Stall: func(simfs.Op) {
			mu.Lock()
			defer mu.Unlock()
			kills = append(kills, sim.Files())
		}})
		require.NoError(t, db.Write(&b))
		sim.SetHooks(simfs.Hooks{})
		require.NoError(t, db.Close())

		for _, files := range kills {
			image := simfs.New()
			require.NoError(t, image.MkdirAll(storeDir))
			for path, data := range files {
				if !strings.Contains(path, "MANIFEST") {
					image.SetFile(path, bytes.Clone(data))
				}
			}
			opts := onSim(image, lsm.SyncAlways)
			_, err := lsm.Repair(t.Context(), storeDir, &opts)
			require.NoError(t, err)
			require.Contains(t, []state{filled(0, 20, 10), after}, contents(t, open(t, storeDir, opts)))
		}
	}
}
