package workload

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func namesIn(t *testing.T, dir string) (names []string) {
	entries, err := os.ReadDir(dir)
	require.NoError(t, err)
	for _, e := range entries {
		names = append(names, e.Name())
	}
	return names
}

func TestADirectoryThatHoldsAnythingIsRefusedUntouched(t *testing.T) {
	cfg := smallConfig(t, "fillseq")
	require.NoError(t, os.WriteFile(filepath.Join(cfg.Dir, ".notes"), nil, 0o600))
	_, err := runOnFakeClock(t, cfg, new(fakeDisk).open)
	assert.ErrorContains(t, err, "is not empty")
	assert.Equal(t, []string{".notes"}, namesIn(t, cfg.Dir))
}

func TestOnlyDirectoriesMadeForTheRunAreRemoved(t *testing.T) {
	root := t.TempDir()
	s, err := NewScratch(filepath.Join(root, "a", "b", "c"))
	require.NoError(t, err)
	require.NoError(t, os.WriteFile(filepath.Join(root, "a", "theirs"), nil, 0o600))
	require.NoError(t, s.Remove())
	assert.Equal(t, []string{"theirs"}, namesIn(t, filepath.Join(root, "a")))
}

func TestKeepLeavesTheLastStore(t *testing.T) {
	cfg := smallConfig(t, "fillseq")
	cfg.Keep = true
	_, err := runOnFakeClock(t, cfg, new(fakeDisk).open)
	require.NoError(t, err)
	stores := namesIn(t, cfg.Dir)
	require.Len(t, stores, 1)
	assert.FileExists(t, filepath.Join(cfg.Dir, stores[0], "data"))
}
