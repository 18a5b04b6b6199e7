package lsm_test

import (
	"bufio"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/varve/varve/lsm"
)

// mountImage mounts a new, empty file system that nothing else uses, or skips the test.
func mountImage(t *testing.T) (dir string) {
	parent := t.TempDir()
	image, dir := filepath.Join(parent, "image"), filepath.Join(parent, "mounted")
	require.NoError(t, os.Mkdir(dir, 0o700))
	for _, args := range [][]string{{"fsfreeze", "--version"}, {"mkfs.ext4", "-q", "-b", "4096", image, "512M"}, {"mount", "-o", "loop", image, dir}} {
		if out, err := exec.Command(args[0], args[1:]...).CombinedOutput(); err != nil {
			t.Skipf("an image cannot be mounted and frozen here, which takes root: %s: %v: %s", args[0], err, out)
		}
	}
	t.Cleanup(func() { require.NoError(t, syscall.Unmount(dir, 0)) })
	// Freezing a directory freezes whatever file system holds it.
	var inside, outside syscall.Stat_t
	require.NoError(t, syscall.Stat(dir, &inside))
	require.NoError(t, syscall.Stat(parent, &outside))
	require.NotEqual(t, outside.Dev, inside.Dev)
	return dir
}

// whileFrozen runs fn while the file system at dir is frozen, and reports whether it
// returned before the thaw. Another process thaws it, in case this one has stopped.
func whileFrozen(t *testing.T, dir string, fn func()) bool {
	const script = `fsfreeze -f "$0" || exit; trap 'fsfreeze -u "$0"' EXIT; trap exit INT TERM HUP PIPE; echo; timeout 20 cat`
	cmd := exec.Command("sh", "-c", script, dir)
	thaw, err := cmd.StdinPipe()
	require.NoError(t, err)
	frozen, err := cmd.StdoutPipe()
	require.NoError(t, err)
	require.NoError(t, cmd.Start())
	if _, err := bufio.NewReader(frozen).ReadByte(); err != nil {
		t.Skipf("a file system cannot be frozen here: %v", cmd.Wait())
	}
	fn()
	assert.NoError(t, thaw.Close())
	return cmd.Wait() == nil
}

func TestAFrozenFileSystemStopsOnlyWritersWithPlainLogWrites(t *testing.T) {
	skipUnlessRoomy(t)
	dir := mountImage(t)
	db := open(t, dir, lsm.Options{Sync: lsm.SyncNever, PlainLogWrites: true})
	fill(t, db, 0, 20_000, 100)
	var stop atomic.Bool
	var writer sync.WaitGroup
	defer writer.Wait()
	defer stop.Store(true)
	writer.Go(func() {
		for k, v := key(0), value(0, 100); !stop.Load(); {
			assert.NoError(t, db.Put(k, v))
		}
	})
	require.True(t, whileFrozen(t, dir, func() {
		for range 3 {
			runtime.GC() // which needs every goroutine that is not in a system call to stop
			_, err := db.Get(key(1))
			assert.NoError(t, err)
		}
	}))
}
