package lsm_test

import (
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/varve/varve/lsm"
)

func TestOpenFilesFitUnderTheLimitOfTheProcess(t *testing.T) {
	var limit syscall.Rlimit
	require.NoError(t, syscall.Getrlimit(syscall.RLIMIT_NOFILE, &limit))
	defer func() { require.NoError(t, syscall.Setrlimit(syscall.RLIMIT_NOFILE, &limit)) }()
	require.NoError(t, syscall.Setrlimit(syscall.RLIMIT_NOFILE, &syscall.Rlimit{Cur: 48, Max: limit.Max}))
	db := open(t, t.TempDir(), lsm.Options{MemoryBudget: 4 << 20, Sync: lsm.SyncNever})
	for i := range 80 {
		require.NoError(t, db.Put(key(i), noise[i:][:200<<10]))
	}
	require.Greater(t, db.Stats().ValueFiles, 48)
	require.Len(t, contents(t, db), 80)
}
