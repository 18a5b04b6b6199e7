package lsm_test

import (
	"bufio"
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"strconv"
	"sync"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/varve/varve/lsm"
)

const (
	childEnv    = "VARVE_TEST_CHILD"
	childWriter = 4    // goroutines
	childSlots  = 3000 // keys of each, which it writes round and round
)

func TestMain(m *testing.M) {
	var dir string
	var mode lsm.SyncMode
	if _, err := fmt.Sscanf(os.Getenv(childEnv), "%d %q", &mode, &dir); err == nil {
		writeUntilKilled(dir, mode)
	}
	os.Exit(m.Run())
}

func countKey(writer int) []byte { return fmt.Appendf(nil, "count%d", writer) }

func slotKey(writer, n int) []byte { return key(n*7919%childSlots*childWriter + writer) }

func slotValue(n int) []byte { return value(n, n*31%1500) }

func commitsOf(r lsm.Reader, writer int) int {
	text, _ := r.Get(countKey(writer))
	n, _ := strconv.Atoi(string(text))
	return n
}

// writeUntilKilled prints each commit once the store has acknowledged it.
func writeUntilKilled(dir string, mode lsm.SyncMode) {
	must := func(err error) {
		if err != nil {
			fmt.Fprintln(os.Stderr, err)
			os.Exit(1)
		}
	}
	fmt.Println(0, 0)
	db, err := lsm.Open(dir, &lsm.Options{Sync: mode, MemoryBudget: 4 << 20 << (3 * (os.Getpid() % 2)), Logger: quiet}) // the larger has logs of huge pages
	must(err)
	var wg sync.WaitGroup
	for w := range childWriter {
		wg.Go(func() {
			for n := commitsOf(db, w) + 1; ; n++ {
				var b lsm.Batch
				b.Put(slotKey(w, n), slotValue(n))
				b.Put(countKey(w), strconv.AppendInt(nil, int64(n), 10))
				must(db.Write(&b))
				_, err := fmt.Println(w, n)
				must(err)
			}
		})
	}
	wg.Wait()
}

func TestAKilledProcessLosesNoAcknowledgedWriteAndLeavesNoLock(t *testing.T) {
	t.Parallel()
	if exec.Command(os.Args[0], "-test.run=^$").Run() != nil {
		t.Skip("the test binary cannot start itself, as under an emulator")
	}
	eachSyncModeAtLength(t, func(t *testing.T, mode lsm.SyncMode) {
		dir := t.TempDir()
		require.NoError(t, open(t, dir, lsm.Options{}).Close())
		var acked [childWriter]int
		for round := range 9 {
			lines := 1 + rand.IntN(3000)
			if round%4 == 1 {
				lines = 1 // as it recovers from the last kill
			}
			killAfter(t, dir, mode, lines, &acked)
			db := open(t, dir, lsm.Options{ReadOnly: round%2 == 0})
			for w := range childWriter {
				last := commitsOf(db, w)
				require.Contains(t, []int{acked[w], acked[w] + 1}, last, "commits of writer %d", w)
				for n := max(last-childSlots, 0) + 1; n <= last; n++ {
					requireValue(t, db, string(slotKey(w, n)), string(slotValue(n)))
				}
				acked[w] = last
			}
			require.NoError(t, db.Verify(t.Context()))
			require.NoError(t, db.Close())
		}
	})
}

// killAfter runs a child until it has printed so many lines, and sends SIGKILL.
func killAfter(t *testing.T, dir string, mode lsm.SyncMode, lines int, acked *[childWriter]int) {
	child := exec.CommandContext(t.Context(), os.Args[0])
	child.Env, child.Stderr = append(os.Environ(), fmt.Sprintf("%s=%d %q", childEnv, mode, dir)), os.Stderr
	out, err := child.StdoutPipe()
	require.NoError(t, err)
	require.NoError(t, child.Start())
	for s := bufio.NewScanner(out); s.Scan(); {
		var w, n int
		_, err := fmt.Sscan(s.Text(), &w, &n)
		require.NoError(t, err)
		acked[w] = max(acked[w], n)
		if lines--; lines == 0 {
			if n > 0 {
				_, err := lsm.Open(dir, nil)
				require.ErrorIs(t, err, lsm.ErrLocked)
			}
			require.NoError(t, child.Process.Kill())
		}
	}
	require.Error(t, child.Wait())
	require.LessOrEqual(t, lines, 0, "the child ended by itself")
}
