package lsm_test

import (
	"encoding/binary"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/varve/varve/internal/testkit/simfs"
	"github.com/varve/varve/lsm"
)

// A cluster sends checkpoints to members that may not have been upgraded yet. Whoever raises
// the version of a file that a checkpoint has must find another way for those, and raise
// wire.CheckpointManifestFormat too.
func TestEveryFileOfACheckpointHasTheFormatOfTheFirstRelease(t *testing.T) {
	const versionOffset = 8
	fs := simfs.New()
	db := open(t, storeDir, onSim(fs, lsm.SyncAlways))
	require.NoError(t, db.Put(key(1), halfNoise(1)))
	require.NoError(t, db.FlushMemtables())
	require.NoError(t, db.Put(key(2), halfNoise(2)))
	backup := filepath.FromSlash("/backup")
	require.NoError(t, db.Checkpoint(t.Context(), backup))

	kinds := map[string]bool{}
	for path, data := range fs.Files() {
		if strings.HasPrefix(path, backup) && len(data) > 0 {
			kinds[filepath.Ext(path)] = true
			require.EqualValues(t, 1, binary.LittleEndian.Uint32(data[versionOffset:]), path)
		}
	}
	require.Equal(t, map[string]bool{".MANIFEST": true, ".sst": true, ".val": true}, kinds)
}
