package lsm_test

import (
	"os"
	"regexp"
	"strconv"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/varve/varve/lsm"
	"github.com/varve/varve/vfs"
)

var writeBytesLine = regexp.MustCompile(`(?m)^write_bytes: (\d+)$`)

// dirtiedBytes returns how much of the page cache the process has made dirty.
func dirtiedBytes(t *testing.T) int64 {
	text, err := os.ReadFile("/proc/self/io")
	if err != nil {
		t.Skip("the kernel does not count what a process writes:", err)
	}
	n, err := strconv.ParseInt(string(writeBytesLine.FindSubmatch(text)[1]), 10, 64)
	require.NoError(t, err)
	return n
}

func TestASyncWritesTheNewBytesAndAFewPages(t *testing.T) {
	if testing.Short() {
		t.Skip("writes several logs of megabytes")
	}
	const syncs, slackBytes = 30, 128 << 10
	for name, c := range map[string]struct {
		mode                 lsm.SyncMode
		putsBefore, putsEach int
		putDuringSync        bool
	}{
		"a young log":                 {mode: lsm.SyncNever, putsBefore: 100, putsEach: 1},
		"a log in small pages":        {mode: lsm.SyncNever, putsBefore: 14_000, putsEach: 1},
		"a log in huge pages":         {mode: lsm.SyncNever, putsBefore: 50_000, putsEach: 1},
		"bursts":                      {mode: lsm.SyncNever, putsBefore: 20_000, putsEach: 700},
		"a put during each sync":      {mode: lsm.SyncNever, putsBefore: 20_000, putsEach: 1, putDuringSync: true},
		"a log that syncs on a timer": {mode: lsm.SyncPeriodic, putsBefore: 20_000, putsEach: 1},
	} {
		t.Run(name, func(t *testing.T) {
			fs := &afterSyncFS{FS: vfs.Disk()}
			// The budget is large so that nothing is flushed, nor the next log made.
			db := opener(lsm.OpenNeverIdle).must(t, t.TempDir(), lsm.Options{FS: fs, Sync: c.mode, SyncInterval: time.Hour})
			put := func() { assert.NoError(t, db.Put(key(0), value(0, 100))) }
			fill(t, db, 0, c.putsBefore, 100)
			var over int
			for range syncs {
				before, logged := dirtiedBytes(t), db.Stats().LogBytes
				for range c.putsEach {
					put()
				}
				if c.putDuringSync {
					fs.once(put)
				}
				require.NoError(t, db.Sync())
				if dirtiedBytes(t)-before > 2*(db.Stats().LogBytes-logged)+slackBytes {
					over++
				}
			}
			// It may take two syncs to leave a huge page, and one to finish preparing the next.
			require.LessOrEqual(t, over, 3)
		})
	}
}
