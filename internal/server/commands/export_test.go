package commands

import (
	"log/slog"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/varve/varve/lsm"
	"github.com/varve/varve/vfs"
)

// OpenStore opens a small store until the test ends.
func OpenStore(t *testing.T, dir string, fs vfs.FS) *lsm.DB {
	db, err := lsm.Open(dir, &lsm.Options{FS: fs, MemoryBudget: 8 << 20, Logger: slog.New(slog.DiscardHandler)})
	require.NoError(t, err)
	t.Cleanup(func() { _ = db.Close() })
	return db
}

// Arities returns the arity of every command, by its name.
func Arities() map[string]int {
	arities := map[string]int{}
	for _, cmd := range table {
		arities[cmd.name] = cmd.arity
	}
	return arities
}

// WaitingWriters returns how many sessions of a single store wait for the next commit.
func WaitingWriters(b Backend) int {
	s := b.(*single)
	s.mu.Lock()
	defer s.mu.Unlock()
	return len(s.waiting)
}

// WatchedKeys returns how many keys of a single store are watched, once its clients have gone.
func WatchedKeys(b Backend) int { return len(b.(*single).store.watched) }
