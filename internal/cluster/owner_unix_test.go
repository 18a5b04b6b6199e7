//go:build unix

package cluster

import (
	"os"
	"path/filepath"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/varve/varve/vfs"
)

func TestTheDirectoriesThatRootMakesBelongToTheMembersOwner(t *testing.T) {
	cfg := Config{Dir: t.TempDir(), FS: vfs.Disk()}
	if os.Geteuid() != 0 || os.Chown(cfg.Dir, 4321, 4321) != nil {
		t.Skip("needs root")
	}
	inner := filepath.Join(cfg.Dir, scratchDir, "incoming")
	require.NoError(t, cfg.makeSubdir(inner))
	for _, dir := range []string{inner, filepath.Dir(inner)} {
		info, err := os.Stat(dir)
		require.NoError(t, err)
		require.EqualValues(t, 4321, info.Sys().(*syscall.Stat_t).Uid, dir)
	}
}
