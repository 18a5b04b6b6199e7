package server

import (
	"context"
	"log/slog"
	"net"
	"sync"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/varve/varve/internal/testkit/resptest"
	"github.com/varve/varve/internal/testkit/simfs"
	"github.com/varve/varve/lsm"
	"github.com/varve/varve/vfs"
)

// A fixture is a server on a simulated disk.
type fixture struct {
	*Server
	t    *testing.T
	disk *simfs.FS
	db   *lsm.DB
	addr string
	stop func()
}

func openStore(t *testing.T, dir string, fs vfs.FS) *lsm.DB {
	db, err := lsm.Open(dir, &lsm.Options{FS: fs, MemoryBudget: 8 << 20, Logger: slog.New(slog.DiscardHandler)})
	require.NoError(t, err)
	t.Cleanup(func() { _ = db.Close() })
	return db
}

func start(t *testing.T, adjust ...func(*Config)) *fixture {
	t.Parallel()
	f := &fixture{t: t, disk: simfs.New()}
	f.db = openStore(t, "/store", f.disk)
	cfg := Config{Backend: Single(f.db), Logger: slog.New(slog.DiscardHandler), Limits: DefaultLimits(), Sync: "always"}
	for _, change := range adjust {
		change(&cfg)
	}
	l, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	f.Server, f.addr = New(cfg), l.Addr().String()
	ctx, cancel := context.WithCancel(context.Background())
	done := make(chan error, 1)
	go func() { done <- f.Serve(ctx, l) }()
	f.stop = sync.OnceFunc(func() {
		cancel()
		require.NoError(t, <-done)
	})
	t.Cleanup(f.stop)
	return f
}

func (f *fixture) dial() *resptest.Client { return resptest.Dial(f.t, f.addr) }

func withPassword(cfg *Config) { cfg.Password = "secret" }
