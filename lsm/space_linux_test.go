package lsm_test

import (
	"fmt"
	"os"
	"path/filepath"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/varve/varve/lsm"
)

func tmpfsDisk(t *testing.T, mode lsm.SyncMode) smallDisk {
	const capacity = 12 << 20
	dir := t.TempDir()
	if err := syscall.Mount("tmpfs", dir, "tmpfs", 0, fmt.Sprint("size=", capacity)); err != nil {
		t.Skipf("a tmpfs cannot be mounted here, which takes root: %v", err)
	}
	t.Cleanup(func() { require.NoError(t, syscall.Unmount(dir, 0)) })
	return smallDisk{
		open: func() *lsm.DB {
			return open(t, filepath.Join(dir, "store"), lsm.Options{Sync: mode, MemoryBudget: 4 << 20})
		},
		bytes: capacity,
		hog: func() func() {
			path := filepath.Join(dir, "hog")
			require.ErrorIs(t, os.WriteFile(path, make([]byte, capacity), 0o600), syscall.ENOSPC)
			return func() { require.NoError(t, os.Remove(path)) }
		},
	}
}

func TestARealFullDisk(t *testing.T) {
	skipUnlessRoomy(t)
	t.Parallel()
	eachSyncModeAtLength(t, func(t *testing.T, mode lsm.SyncMode) {
		t.Run("filled by the store", func(t *testing.T) { tmpfsDisk(t, mode).testFilledByTheStore(t) })
		t.Run("filled by another", func(t *testing.T) { tmpfsDisk(t, mode).testFilledByAnother(t) })
	})
}
