package lsm_test

import (
	"bytes"
	"math/rand/v2"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/varve/varve/internal/testkit/simfs"
	"github.com/varve/varve/lsm"
)

// halfNoise returns the i-th of some values of 4 KiB, which compress by half.
func halfNoise(i int) []byte {
	noise := make([]byte, 2<<10)
	_, _ = rand.NewChaCha8([32]byte{byte(i)}).Read(noise)
	return bytes.Repeat(noise, 2)
}

func TestLargeValuesAreCompressedInTheLogUnlessCompressionIsOff(t *testing.T) {
	const puts = 50
	wantShares := map[lsm.Compression]float64{lsm.CompressionS2: 0.5, lsm.CompressionZstd: 0.5, lsm.CompressionNone: 1}
	for compression, wantShare := range wantShares {
		for _, mode := range []lsm.SyncMode{lsm.SyncAlways, lsm.SyncNever} {
			fs := simfs.New()
			opts := lsm.Options{FS: fs, Sync: mode, Compression: compression}
			db := opener(lsm.OpenNeverIdle).must(t, storeDir, opts)
			for i := range puts {
				require.NoError(t, db.Put(key(i), halfNoise(i)))
			}
			stats := db.Stats()
			require.InDelta(t, wantShare, float64(stats.LogBytes)/float64(stats.UserBytes), 0.05)
			require.NoError(t, db.Verify(t.Context()))

			for _, use := range []string{"open", "read only", "repair"} {
				opts.FS = fs.Kill()
				opts.ReadOnly = use == "read only"
				if use == "repair" {
					require.NoError(t, opts.FS.Remove(manifestPath))
					_, err := lsm.Repair(t.Context(), storeDir, &opts)
					require.NoError(t, err)
				}
				recovered := open(t, storeDir, opts)
				for i := range puts {
					value, err := recovered.Get(key(i))
					require.NoError(t, err, use)
					require.Equal(t, halfNoise(i), value, use)
				}
			}
		}
	}
}
