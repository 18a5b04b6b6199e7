package lsm_test

import (
	"bytes"
	"fmt"
	"os"
	"os/exec"
	"runtime/debug"
	"sync"
	"syscall"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/varve/varve/lsm"
)

// lowerLimit lowers a limit of the process until the test ends.
func lowerLimit(t *testing.T, resource int, to uint64) {
	var limit syscall.Rlimit
	require.NoError(t, syscall.Getrlimit(resource, &limit))
	t.Cleanup(func() { require.NoError(t, syscall.Setrlimit(resource, &limit)) })
	require.NoError(t, syscall.Setrlimit(resource, &syscall.Rlimit{Cur: to, Max: limit.Max}))
}

// inOwnProcess runs the calling test again in a new process, and reports whether
// this is that process.
func inOwnProcess(t *testing.T) bool {
	const variable = "VARVE_TEST_OWN_PROCESS"
	if os.Getenv(variable) != "" {
		return true
	}
	if exec.Command(os.Args[0], "-test.run=^$").Run() != nil {
		t.Skip("the test binary cannot start itself, as under an emulator")
	}
	child := exec.Command(os.Args[0], "-test.v", "-test.run=^"+t.Name()+"$")
	// With cgo, the C library would reserve 64 MiB of address space for each thread.
	child.Env = append(os.Environ(), variable+"=1", "MALLOC_ARENA_MAX=1")
	output, err := child.CombinedOutput()
	require.NoError(t, err, "%s", output)
	if bytes.Contains(output, []byte("--- SKIP")) {
		t.Skipf("%s", output)
	}
	return false
}

func TestOpenFilesFitUnderTheLimitOfTheProcess(t *testing.T) {
	lowerLimit(t, syscall.RLIMIT_NOFILE, 48)
	db := open(t, t.TempDir(), lsm.Options{MemoryBudget: 4 << 20, Sync: lsm.SyncNever})
	for i := range 80 {
		require.NoError(t, db.Put(key(i), noise[i:][:200<<10]))
	}
	require.Greater(t, db.Stats().ValueFiles, 48)
	require.Len(t, contents(t, db), 80)
}

func TestSixStoresShareTheDescriptorsOfTheProcess(t *testing.T) {
	if testing.Short() {
		t.Skip("it writes six stores")
	}
	const limit, keys = 128, 45
	lowerLimit(t, syscall.RLIMIT_NOFILE, limit)
	opts := lsm.Options{MemoryBudget: 4 << 20, Sync: lsm.SyncNever}
	var stores []*lsm.DB
	for range 6 {
		// Each store is then idle, and holds as many handles as it may.
		db := open(t, t.TempDir(), opts)
		for i := range keys {
			require.NoError(t, db.Put(key(i), noise[i:][:200<<10]))
		}
		flush(t, db)
		require.Greater(t, db.Stats().ValueFiles, limit/6)
		require.Len(t, contents(t, db), keys)
		stores = append(stores, db)
	}
	var users sync.WaitGroup
	for n, db := range stores {
		users.Go(func() {
			for i := range (n + 1) * keys {
				_, err := db.Get(key(i * 7 % keys))
				assert.NoError(t, err)
			}
			assert.NoError(t, db.Close())
		})
	}
	users.Wait()
}

func TestAStoreLargerThanTheSpareAddressSpaceWorks(t *testing.T) {
	skipUnlessRoomy(t)
	if !inOwnProcess(t) {
		return
	}
	const spare, dataBytes, valueBytes = 256 << 20, 375 << 20, 900
	statm, err := os.ReadFile("/proc/self/statm")
	require.NoError(t, err)
	var pages uint64
	_, err = fmt.Sscan(string(statm), &pages)
	require.NoError(t, err)
	lowerLimit(t, syscall.RLIMIT_AS, pages*uint64(os.Getpagesize())+spare)

	valueOf := func(i int) []byte { return noise[i*valueBytes%(len(noise)-valueBytes):][:valueBytes] }
	opts := lsm.Options{Sync: lsm.SyncNever}
	stores := []*lsm.DB{open(t, t.TempDir(), opts), open(t, t.TempDir(), opts)}
	for i := range dataBytes / valueBytes {
		if err := stores[i%8/7].Put(key(i), valueOf(i)); err != nil {
			require.NoError(t, err)
		}
	}
	for i := 0; i < dataBytes/valueBytes; i += 3 {
		if got, err := stores[i%8/7].Get(key(i)); !bytes.Equal(got, valueOf(i)) {
			require.Fail(t, "a value is wrong", "key %d: %v", i, err)
		}
	}
	for _, db := range stores {
		require.NoError(t, db.Stats().Degraded)
		require.NoError(t, db.Close())
	}
}

func TestAnIdleStoreTakesLittleMemory(t *testing.T) {
	skipUnlessRoomy(t)
	if !inOwnProcess(t) {
		return
	}
	const stores, keys = 20, 700
	before := settledResidentBytes(t)
	for range stores {
		db := open(t, t.TempDir(), lsm.Options{Sync: lsm.SyncNever})
		fill(t, db, 0, keys, 110)
		requireContents(t, filled(0, keys, 110), db)
	}
	debug.FreeOSMemory()
	require.Less(t, (residentBytes(t)-before)/stores, int64(1<<20))
}
