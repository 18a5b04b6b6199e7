package vfs

import (
	"testing"

	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"
)

func TestFreeSpaceIsCountedInFragmentsAndNotInTransferBlocks(t *testing.T) {
	for name, s := range map[string]unix.Statfs_t{
		"a local disk":     {Blocks: 100, Bavail: 10, Bsize: 4096, Frsize: 4096},
		"Docker Desktop":   {Blocks: 100, Bavail: 10, Bsize: 1 << 20, Frsize: 4096},
		"no fragment size": {Blocks: 100, Bavail: 10, Bsize: 4096},
	} {
		free, err := availableBytes(&s)
		require.NoError(t, err, name)
		require.EqualValues(t, 40960, free, name)
	}
}
