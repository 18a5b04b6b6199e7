// Package server speaks the protocol of Redis 7 in front of a store.
//
// Each connection has a goroutine, which parses what has arrived, answers the
// commands that concern only itself, and gathers the others into a Request for the
// Backend. The commands are the rows of one table.
package server

import (
	"container/list"
	"context"
	"crypto/tls"
	"errors"
	"log/slog"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/varve/varve/internal/server/resp"
	"github.com/varve/varve/kv"
)

// Config is how to serve.
type Config struct {
	Backend   Backend
	Password  string      // empty for none
	TLS       *tls.Config // or nil
	BackupDir string      // empty to refuse BACKUP
	Logger    *slog.Logger
	Limits    Limits
	// These are only reported.
	Version     string
	Sync        string // as Redis's appendfsync
	MemoryBytes int64
}

// Limits bound what clients can take. Guests are those yet to give the password.
type Limits struct {
	Client, Guest ClientLimits
	// QueuedCommands bounds a transaction, and WatchedKeys a watch. The bytes of
	// each are bounded as those of one command are.
	QueuedCommands, WatchedKeys int
	// GuestTime is how long a guest has, and StallTime how long a client may take no
	// reply while it has ReplyBytes waiting.
	GuestTime, StallTime time.Duration
	// DrainTime is how long a shutdown waits for what is in flight.
	DrainTime time.Duration
}

// ClientLimits are those of one kind of client.
type ClientLimits struct {
	resp.Limits
	Connections int
	ReplyBytes  int // that wait to be taken; beyond, it is not read
}

// DefaultLimits returns the limits that the manual states.
func DefaultLimits() Limits {
	return Limits{
		Client: ClientLimits{
			resp.Limits{Args: 1 << 20, ArgBytes: kv.MaxValueBytes, CommandBytes: 768 << 20, InlineBytes: 64 << 10},
			min(10_000, connectionRoom()), 256 << 20,
		},
		Guest: ClientLimits{
			resp.Limits{Args: 10, ArgBytes: 4 << 10, CommandBytes: 8 << 10, InlineBytes: 4 << 10, Guest: true},
			1000, 16 << 10,
		},
		QueuedCommands: 100_000, WatchedKeys: 100_000,
		GuestTime: 10 * time.Second, StallTime: time.Minute, DrainTime: 10 * time.Second,
	}
}

// A Server serves one listener.
type Server struct {
	cfg     Config
	started time.Time
	meters  meters
	ctx     context.Context // ends when a shutdown stops waiting
	addr    net.Addr
	closing atomic.Bool

	mu     sync.Mutex
	conns  map[*conn]struct{}
	guests list.List // of *conn, oldest first
}

// New returns a server that is yet to serve.
func New(cfg Config) *Server {
	return &Server{cfg: cfg, started: time.Now(), meters: newMeters(), conns: map[*conn]struct{}{}}
}

// Serve serves until ctx ends. Then it closes l, answers the commands that it has
// read, and returns when every connection has ended.
func (s *Server) Serve(ctx context.Context, l net.Listener) error {
	var cancel context.CancelFunc
	s.ctx, cancel = context.WithCancel(context.WithoutCancel(ctx))
	defer cancel()
	s.addr = l.Addr()
	defer context.AfterFunc(ctx, func() { _ = l.Close() })() // Accept tells of it
	var conns sync.WaitGroup
	err := s.accept(ctx, l, &conns)

	s.closing.Store(true)
	s.each(func(c *conn) { _ = c.socket.SetReadDeadline(time.Now()) }) // it fails only if that is closed
	defer time.AfterFunc(s.cfg.Limits.DrainTime, func() {
		cancel()
		s.each((*conn).cut)
	}).Stop()
	conns.Wait()
	return err
}

func (s *Server) accept(ctx context.Context, l net.Listener, conns *sync.WaitGroup) error {
	for {
		socket, err := l.Accept()
		switch {
		case err == nil:
			if c := s.admit(socket); c != nil {
				conns.Go(c.serve)
			}
		case ctx.Err() != nil:
			return nil
		case errors.Is(err, net.ErrClosed):
			return err
		default: // such as too many open files, which may pass
			s.cfg.Logger.Warn("cannot accept a connection", "error", err)
			select {
			case <-time.After(time.Second / 2):
			case <-ctx.Done():
			}
		}
	}
}

// admit makes room by ending the oldest guest, so that those who stay silent
// cannot keep out those who have the password.
func (s *Server) admit(socket net.Conn) *conn {
	s.mu.Lock()
	defer s.mu.Unlock()
	limits := &s.cfg.Limits
	if oldest := s.guests.Front(); oldest != nil && (s.guests.Len() >= limits.Guest.Connections || len(s.conns) >= limits.Client.Connections) {
		c := oldest.Value.(*conn)
		c.cut()
		s.forget(c)
	}
	if len(s.conns) >= limits.Client.Connections {
		s.meters.rejected.Add(1)
		if s.cfg.TLS == nil {
			_, _ = socket.Write([]byte("-ERR max number of clients reached\r\n")) // a new socket has room for it
		}
		_ = socket.Close()
		return nil
	}
	c := s.newConn(socket, s.meters.accepted.Add(1))
	if s.conns[c] = struct{}{}; s.cfg.Password != "" {
		c.guest = s.guests.PushBack(c)
	}
	return c
}

// forget needs s.mu.
func (s *Server) forget(c *conn) {
	delete(s.conns, c)
	s.promote(c)
}

// promote needs s.mu.
func (s *Server) promote(c *conn) {
	if c.guest != nil {
		s.guests.Remove(c.guest)
		c.guest = nil
	}
}

func (s *Server) each(fn func(*conn)) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for c := range s.conns {
		fn(c)
	}
}

func (s *Server) connections() int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return len(s.conns)
}
