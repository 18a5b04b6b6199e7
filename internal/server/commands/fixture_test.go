package commands_test

import (
	"context"
	"log/slog"
	"net"
	"sync"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/varve/varve/internal/server"
	"github.com/varve/varve/internal/server/commands"
	"github.com/varve/varve/internal/testkit/resptest"
	"github.com/varve/varve/internal/testkit/simfs"
	"github.com/varve/varve/lsm"
)

// A fixture is a server on a simulated disk.
type fixture struct {
	backend commands.Backend
	t       *testing.T
	disk    *simfs.FS
	db      *lsm.DB
	addr    string
	stop    func()
}

func start(t *testing.T, adjust ...func(*server.Config)) *fixture {
	t.Parallel()
	f := &fixture{t: t, disk: simfs.New()}
	f.db = commands.OpenStore(t, "/store", f.disk)
	cfg := server.Config{Backend: server.Single(f.db), Logger: slog.New(slog.DiscardHandler), Limits: server.DefaultLimits(), Sync: "always"}
	for _, change := range adjust {
		change(&cfg)
	}
	l, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	f.backend = cfg.Backend
	f.addr = l.Addr().String()
	ctx, cancel := context.WithCancel(context.Background())
	done := make(chan error, 1)
	go func() { done <- server.New(cfg).Serve(ctx, l) }()
	f.stop = sync.OnceFunc(func() {
		cancel()
		require.NoError(t, <-done)
	})
	t.Cleanup(f.stop)
	return f
}

func (f *fixture) dial() *resptest.Client { return resptest.Dial(f.t, f.addr) }

func withPassword(cfg *server.Config) { cfg.Password = "secret" }
