//go:build unix

package vfs_test

import (
	"os"
	"runtime/debug"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/varve/varve/vfs"
)

func TestTruncatingAMappedFileGivesErrorsAndNoSignal(t *testing.T) {
	p := place{FS: vfs.Disk(), dir: t.TempDir()}
	f, buf := p.create(t, "f"), make([]byte, 4)
	write(t, f, "tail", 2*vfs.MapAlignment-4)
	m := mapped(t, f, 0, 2*vfs.MapAlignment, true)
	require.NoError(t, os.Truncate(p.path("f"), vfs.MapAlignment))

	for _, offset := range []int64{vfs.MapAlignment - 2, vfs.MapAlignment} {
		_, err := m.ReadAt(buf, offset)
		require.Error(t, err)
		_, err = m.WriteAt(buf, offset)
		require.Error(t, err)
	}
	write(t, m, "head", 0)
	require.Equal(t, "head", p.read(t, "f")[:4], "the rest of the mapping still works")
	require.False(t, debug.SetPanicOnFault(false), "the goroutine's setting is put back")
}

func TestALockHoldsAfterItsFileIsDeleted(t *testing.T) {
	p := place{FS: vfs.Disk(), dir: t.TempDir()}
	lock, err := p.Lock(p.dir, false)
	require.NoError(t, err)
	require.NoError(t, p.Remove(p.path("varve.LOCK")))

	for _, shared := range []bool{false, true} {
		_, err = p.Lock(p.dir, shared)
		require.ErrorIs(t, err, vfs.ErrLocked)
	}
	require.NoError(t, lock.Close())
}

func TestALockFileThatAnotherUserLeftKeepsNobodyOut(t *testing.T) {
	if os.Geteuid() == 0 {
		t.Skip("root may open any file")
	}
	for _, mode := range []os.FileMode{0o444, 0} {
		p := place{FS: vfs.Disk(), dir: t.TempDir()}
		require.NoError(t, os.WriteFile(p.path("varve.LOCK"), nil, mode))
		for _, shared := range []bool{false, true} {
			lock, err := p.Lock(p.dir, shared)
			require.NoError(t, err)
			_, err = p.Lock(p.dir, false)
			require.ErrorIs(t, err, vfs.ErrLocked)
			require.NoError(t, lock.Close())
		}
	}
}
