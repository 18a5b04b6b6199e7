package catalog

import (
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/varve/varve/kv"
	"github.com/varve/varve/manifest"
	"github.com/varve/varve/vfs"
)

func TestManifestOverAGibibyteIsRefusedAndTheOldOneStays(t *testing.T) {
	d := Dir{FS: vfs.Memory(), Path: "store"}
	require.NoError(t, d.FS.MkdirAll(d.Path))
	c, err := Load(d, Create)
	require.NoError(t, err)

	// The tables share one key, so that the test needs little memory.
	key := make([]byte, kv.MaxKeyBytes)
	var edit manifest.Edit
	for range 1<<30/(2*len(key)) + 1 {
		edit.Tables = append(edit.Tables, &manifest.Table{
			File:       c.NewFile(),
			Properties: kv.Properties{Smallest: key, Largest: key, MinSeq: 1, MaxSeq: 1, Entries: 1, Keys: 1},
		})
	}
	err = c.Apply(edit, func(*manifest.Version) { t.Error("the refused edit was installed") })
	require.ErrorContains(t, err, "would pass the limit")
	require.NotErrorIs(t, err, kv.ErrCorrupt)

	require.NoError(t, c.Apply(manifest.Edit{FlushedSeq: 7}, func(*manifest.Version) {}))
	reloaded, err := Load(d, ReadWrite)
	require.NoError(t, err)
	require.Equal(t, uint64(7), reloaded.Version().FlushedSeq)
	require.Empty(t, reloaded.Version().Level0)
}
