package main

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"os"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
	"golang.org/x/net/netutil"

	"github.com/varve/varve/internal/cluster"
	"github.com/varve/varve/internal/cluster/peer"
	"github.com/varve/varve/internal/server"
	"github.com/varve/varve/internal/tool/human"
	"github.com/varve/varve/lsm"
	"github.com/varve/varve/vfs"
)

type serveOptions struct {
	host, sync         string
	port               uint16
	memory             human.Size
	noPassword         bool
	tlsCert, tlsKey    string
	metrics, backupDir string

	peerOptions
	node, peerListen, seed string
}

// syncModes maps each value of --sync to the engine's mode, and to the name of the
// matching appendfsync setting in Redis.
var syncModes = map[string]struct {
	mode        lsm.SyncMode
	appendfsync string
}{"always": {lsm.SyncAlways, "always"}, "periodic": {lsm.SyncPeriodic, "everysec"}, "never": {lsm.SyncNever, "no"}}

func (s *session) serveCommand() *cobra.Command {
	o := serveOptions{memory: 256 << 20}
	cmd := &cobra.Command{
		Use:   "serve",
		Short: "Serve the store to Redis clients",
		Example: `  varve serve --db data
  VARVE_PASSWORD=secret varve serve --db data --host 0.0.0.0 --tls-cert cert.pem --tls-key key.pem
  varve serve --db a --port 6379 --node a --peers a=127.0.0.1:7001,b=127.0.0.1:7002,c=127.0.0.1:7003`,
	}
	f := cmd.Flags()
	f.SortFlags = false
	f.StringVar(&o.host, "host", "127.0.0.1", "the `ADDRESS` to listen on")
	f.Uint16Var(&o.port, "port", 6379, "the `PORT` to listen on; 0 takes a free one")
	f.StringVar(&o.sync, "sync", "always", "when writes reach the disk: always, periodic (within a second) or never")
	f.Var(&o.memory, "memory", "the store's memory budget")
	f.BoolVar(&o.noPassword, "allow-no-password", false, "let anyone who can reach --host read, change and delete everything")
	f.StringVar(&o.tlsCert, "tls-cert", "", "serve TLS with the certificate in `FILE`")
	f.StringVar(&o.tlsKey, "tls-key", "", "and the key in `FILE`")
	f.StringVar(&o.metrics, "metrics", "", "serve /metrics and /healthz on `ADDR`, such as 127.0.0.1:9121")
	f.StringVar(&o.backupDir, "backup-dir", "", "let the BACKUP command write into `DIR`")
	o.addFlags(f)
	f.StringVar(&o.node, "node", "", "be the node `NAME` of a cluster")
	f.StringVar(&o.peerListen, "peer-listen", "", "listen for peers on `ADDR`, if not on the node's address in --peers")
	f.StringVar(&o.seed, "seed", "", "start a new cluster from a copy of the single store in `DIR`")
	cmd.MarkFlagsRequiredTogether("tls-cert", "tls-key")
	cmd.PreRunE = refuseEmptyFlags
	return command(cmd, 0, func(ctx context.Context, _ []string) error {
		if s.dir == "" {
			return errNoStore
		}
		return s.serve(ctx, &o)
	})
}

// refuseEmptyFlags rejects a flag that is given with an empty value. Otherwise a
// variable that a script forgot to set could silently turn off a password, TLS or
// clustering.
func refuseEmptyFlags(cmd *cobra.Command, _ []string) (err error) {
	cmd.Flags().Visit(func(f *pflag.Flag) {
		if f.Value.String() == "" {
			err = fmt.Errorf("--%s is empty; give it a value, or leave it out", f.Name)
		}
	})
	return err
}

// serve runs the server until ctx ends or the node fails. It checks the flags and binds
// its ports before it opens the store, so that a mistake leaves the store untouched.
func (s *session) serve(ctx context.Context, o *serveOptions) (err error) {
	cfg, err := o.config()
	if err != nil {
		return err
	}
	security, err := o.resolve()
	if err != nil {
		return err
	}
	cfg.Password = security.Password
	cfg.Logger = slog.New(slog.NewJSONHandler(s.stderr, nil))
	if isTerminal(s.stderr) {
		cfg.Logger = slog.New(slog.NewTextHandler(s.stderr, nil))
	}
	clients, err := o.listen(cfg.Password != "")
	if err != nil {
		return err
	}
	defer func() { _ = clients.Close() }() // If Serve ran, it has closed the listener already.
	logAttrs := []any{"addr", clients.Addr().String(), "db", s.dir, "version", cfg.Version, "password", cfg.Password != "", "tls", cfg.TLS != nil}
	var monitor net.Listener
	if o.metrics != "" {
		if monitor, err = net.Listen("tcp", o.metrics); err != nil {
			return fmt.Errorf("--metrics takes a free address, such as 127.0.0.1:9121: %w", err)
		}
		defer func() { _ = monitor.Close() }() // If serveHTTP ran, it has closed the listener already.
		logAttrs = append(logAttrs, "metrics", monitor.Addr().String())
	}
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	// A node that cannot continue reports why from another goroutine, which stops the
	// server.
	var failure atomic.Pointer[error]
	closeBackend, err := s.openBackend(ctx, o, &cfg, security, func(err error) {
		failure.Store(&err)
		stop()
	})
	if err != nil {
		return s.explain(err)
	}
	defer func() {
		err = cmp.Or(err, closeBackend())
		if nodeErr := failure.Load(); nodeErr != nil {
			err = cmp.Or(err, *nodeErr)
		}
		if err == nil {
			cfg.Logger.Info("stopped")
		}
	}()
	srv := server.New(cfg)
	if monitor != nil {
		defer serveHTTP(monitor, srv.Monitor(), cfg.Logger)()
	}
	cfg.Logger.Info("listening", logAttrs...)
	return srv.Serve(ctx, clients)
}

// adjustNode lets tests change the settings of a node that have no flag.
var adjustNode = func(*cluster.Config) {}

// openBackend opens a single store, or a node of a cluster if --node is given, and sets
// it as cfg.Backend. A node calls fail if it cannot continue.
func (s *session) openBackend(ctx context.Context, o *serveOptions, cfg *server.Config, security peer.Security, fail func(error)) (closeBackend func() error, err error) {
	if o.node == "" {
		if cluster.IsMember(vfs.Disk(), s.dir) {
			return nil, fmt.Errorf("%s belongs to a member of a cluster, and writes outside the cluster would be lost; "+
				"pass its --node and --peers, or make a single store of it with varve backup", s.dir)
		}
		db, err := lsm.Open(s.dir, &lsm.Options{
			MemoryBudget: cfg.MemoryBytes, Sync: syncModes[o.sync].mode, Logger: cfg.Logger, FS: meteredFS{vfs.Disk(), &s.traffic},
		})
		cfg.Backend = server.Single(db)
		return db.Close, err
	}
	config := cluster.Config{
		Dir: s.dir, Name: o.node, Peers: o.peers, Listen: o.peerListen, Seed: o.seed,
		Security: security, MemoryBytes: cfg.MemoryBytes, Logger: cfg.Logger, Fail: fail,
	}
	adjustNode(&config)
	node, err := cluster.Open(ctx, config)
	if err != nil {
		return nil, err
	}
	cfg.Backend = node
	cfg.Limits.Client.ArgBytes = cluster.MaxCommandBytes
	cfg.Limits.Client.CommandBytes = cluster.MaxCommandBytes
	return node.Close, nil
}

// config validates the flags and returns the server's configuration, still without a
// backend. It creates the backup directory.
func (o *serveOptions) config() (cfg server.Config, err error) {
	cfg = server.Config{
		BackupDir: o.backupDir, Limits: server.DefaultLimits(),
		Version: human.Version(), Sync: syncModes[o.sync].appendfsync, MemoryBytes: int64(o.memory),
	}
	if cfg.Sync == "" {
		return cfg, fmt.Errorf("--sync is %q; use always, periodic or never", o.sync)
	}
	if o.node == "" && o.peers.String()+o.peerListen+o.seed+o.ca != "" {
		return cfg, errors.New("a node of a cluster needs its name, which --node gives")
	}
	if o.node == "" && os.Getenv("VARVE_PEERS") != "" {
		return cfg, errors.New("VARVE_PEERS is set; name this node with --node, or unset it for a single server")
	}
	if o.node != "" && o.sync != "always" {
		return cfg, errors.New("a cluster acknowledges a write once a majority has it on disk, so leave --sync out")
	}
	if o.memory < 4<<20 {
		return cfg, fmt.Errorf("--memory is %v; use 4MiB or more", o.memory)
	}
	if o.tlsCert+o.tlsKey != "" {
		pair, err := tls.LoadX509KeyPair(o.tlsCert, o.tlsKey)
		if err != nil {
			return cfg, fmt.Errorf("--tls-cert and --tls-key: %w", err)
		}
		cfg.TLS = &tls.Config{Certificates: []tls.Certificate{pair}}
	}
	if o.backupDir != "" {
		if err := os.MkdirAll(o.backupDir, 0o777); err != nil {
			return cfg, fmt.Errorf("--backup-dir: %w", err)
		}
	}
	return cfg, nil
}

// listen binds the port for clients. Without a password it refuses an address that other
// machines can reach, unless --allow-no-password is given.
func (o *serveOptions) listen(hasPassword bool) (net.Listener, error) {
	addr, err := net.ResolveTCPAddr("tcp", net.JoinHostPort(strings.Trim(o.host, "[]"), strconv.Itoa(int(o.port))))
	if err != nil {
		return nil, fmt.Errorf("--host takes a name or an address, with no port: %w", err)
	}
	if !addr.IP.IsLoopback() && !hasPassword && !o.noPassword {
		return nil, fmt.Errorf("other machines can reach %s, and there is no password; set VARVE_PASSWORD or --password-file, or pass --allow-no-password", addr)
	}
	l, err := net.ListenTCP("tcp", addr)
	if err != nil {
		return nil, fmt.Errorf("%w; choose another --host or --port", err)
	}
	return l, nil
}

// serveHTTP serves the monitoring endpoints in the background. The function that it
// returns stops the server and waits for it.
func serveHTTP(l net.Listener, h http.Handler, log *slog.Logger) (stop func()) {
	const maxConnections = 32
	srv := &http.Server{
		Handler: h, ReadTimeout: 5 * time.Second, WriteTimeout: 10 * time.Second, MaxHeaderBytes: 16 << 10,
		ErrorLog: slog.NewLogLogger(log.Handler(), slog.LevelWarn),
	}
	var wg sync.WaitGroup
	wg.Go(func() {
		if err := srv.Serve(netutil.LimitListener(l, maxConnections)); !errors.Is(err, http.ErrServerClosed) {
			log.Error("the metrics have stopped", "error", err)
		}
	})
	return func() {
		_ = srv.Close() // A scrape that is cut off loses nothing.
		wg.Wait()
	}
}
