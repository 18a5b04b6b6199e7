package lsm_test

import (
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/varve/varve/internal/testkit/simfs"
	"github.com/varve/varve/lsm"
)

func TestPlainLogWritesNeverMapTheLog(t *testing.T) {
	for _, plain := range []bool{false, true} {
		sim := simfs.New()
		var mapped atomic.Bool
		sim.SetHooks(simfs.Hooks{After: func(op simfs.Op) {
			if op.Kind == "map" && strings.HasSuffix(op.Path, ".wal") {
				mapped.Store(true)
			}
		}})
		opts := onSim(sim, lsm.SyncNever)
		opts.PlainLogWrites = plain
		db := open(t, storeDir, opts)
		fill(t, db, 0, 1000, 100)
		require.Equal(t, !plain, mapped.Load())
		requireContents(t, filled(0, 1000, 100), open(t, storeDir, onSim(sim.Kill(), lsm.SyncNever)))
	}
}

// copyChanged copies the files whose size or time, in whole seconds, differs from that
// of their last copy, as rsync does. First it sets each file's time back, which stands
// for a second going by.
func copyChanged(t *testing.T, from, to string) {
	entries, err := os.ReadDir(from)
	require.NoError(t, err)
	past := time.Unix(1e9, 0)
	for _, e := range entries {
		source, target := filepath.Join(from, e.Name()), filepath.Join(to, e.Name())
		info, err := os.Stat(source)
		require.NoError(t, err)
		if old, err := os.Stat(target); err == nil && old.Size() == info.Size() && info.ModTime().Equal(past) {
			continue
		}
		require.NoError(t, os.Chtimes(source, past, past))
		data, err := os.ReadFile(source)
		require.NoError(t, err)
		require.NoError(t, os.WriteFile(target, data, 0o600))
	}
}

func TestACopyOfWhatChangedInSizeOrTimeHasTheLastWrites(t *testing.T) {
	if filepath.Separator != '/' {
		t.Skip("on Windows, the lock of an open store cannot be read, and logs are not mapped")
	}
	sizes := []int{100, 1000, 20_000} // plain writes, small pages, and a huge one
	if testing.Short() {
		sizes = sizes[:2]
	}
	for _, first := range sizes {
		var millis atomic.Int64
		dir, backup := t.TempDir(), t.TempDir()
		now := func() time.Time { return time.UnixMilli(millis.Load()) }
		db := opener(lsm.OpenNeverIdle).must(t, dir, lsm.Options{Sync: lsm.SyncNever, Now: now})
		fill(t, db, 0, first, 100)
		copyChanged(t, dir, backup)
		millis.Add(1)
		fill(t, db, first, first+100, 100)
		copyChanged(t, dir, backup)
		requireContents(t, filled(0, first+100, 100), open(t, backup, lsm.Options{ReadOnly: true}))
	}
}
