// Package server accepts the connections of Redis clients, and owns their sockets, their
// limits and the server's metrics.
//
// Each connection has one goroutine, which parses the commands that have arrived and
// gives them to a commands.Client. What the commands mean is left to package commands.
package server

import (
	"container/list"
	"context"
	"errors"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/varve/varve/internal/server/commands"
)

// acceptRetryTime is the pause after a failure to accept a connection.
const acceptRetryTime = time.Second / 2

// A Server serves one listener. It owns the goroutine of every connection, and Serve
// waits for them all.
//
// mu guards the set of connections and the list of guests. Every guest is also in the
// set. mu comes before the lock of a connection's outbox.
type Server struct {
	cfg     Config
	service *commands.Service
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
	s := &Server{cfg: cfg, meters: newMeters(), conns: map[*conn]struct{}{}}
	s.service = commands.NewService(cfg.forCommands(), s)
	return s
}

// Serve serves until ctx ends. Then it closes l, answers the commands that it has
// read, and returns when every connection has ended.
func (s *Server) Serve(ctx context.Context, l net.Listener) error {
	var cancel context.CancelFunc
	s.ctx, cancel = context.WithCancel(context.WithoutCancel(ctx))
	defer cancel()
	s.addr = l.Addr()
	stop := context.AfterFunc(ctx, func() { _ = l.Close() }) // Accept then fails.
	defer stop()
	var conns sync.WaitGroup
	err := s.accept(ctx, l, &conns)

	s.closing.Store(true)
	// The deadline wakes the connections that wait for input. Setting it fails only on a
	// socket that is closed already.
	s.each(func(c *conn) { _ = c.socket.SetReadDeadline(time.Now()) })
	giveUp := time.AfterFunc(s.cfg.Limits.DrainTime, func() {
		cancel()
		s.each((*conn).abort)
	})
	defer giveUp.Stop()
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
		default:
			// The cause, such as too many open files, may be temporary.
			s.cfg.Logger.Warn("cannot accept a connection", "error", err)
			select {
			case <-time.After(acceptRetryTime):
			case <-ctx.Done():
			}
		}
	}
}

// admit registers a new connection, or closes it and returns nil if there are too many.
// It makes room by evicting the oldest guest, so that silent connections cannot keep out
// the clients that have the password.
func (s *Server) admit(socket net.Conn) *conn {
	s.mu.Lock()
	defer s.mu.Unlock()
	limits := &s.cfg.Limits
	full := s.guests.Len() >= limits.Guest.Connections || len(s.conns) >= limits.Client.Connections
	if oldest := s.guests.Front(); oldest != nil && full {
		c := oldest.Value.(*conn)
		c.abort()
		s.removeLocked(c)
	}
	if len(s.conns) >= limits.Client.Connections {
		s.meters.rejected.Add(1)
		if s.cfg.TLS == nil {
			_, _ = socket.Write([]byte("-ERR max number of clients reached\r\n")) // A new socket has room, so this does not block.
		}
		_ = socket.Close()
		return nil
	}
	c := s.newConn(socket, s.meters.accepted.Add(1))
	s.conns[c] = struct{}{}
	if s.cfg.Password != "" {
		c.guest = s.guests.PushBack(c)
	}
	return c
}

// removeLocked unregisters a connection. It does nothing to one that was evicted
// earlier.
func (s *Server) removeLocked(c *conn) {
	delete(s.conns, c)
	s.removeGuestLocked(c)
}

// removeGuestLocked exempts a connection from eviction.
func (s *Server) removeGuestLocked(c *conn) {
	if c.guest != nil {
		s.guests.Remove(c.guest)
		c.guest = nil
	}
}

// each calls fn for every connection, with s.mu held.
func (s *Server) each(fn func(*conn)) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for c := range s.conns {
		fn(c)
	}
}

// Addr returns the address of the listener, once Serve has been called.
func (s *Server) Addr() net.Addr { return s.addr }

// Clients returns the clients of the open connections, in no order.
func (s *Server) Clients() []*commands.Client {
	var clients []*commands.Client
	s.each(func(c *conn) { clients = append(clients, c.client) })
	return clients
}

// Connections counts the connections.
func (s *Server) Connections() commands.ConnectionCounts {
	s.mu.Lock()
	defer s.mu.Unlock()
	return commands.ConnectionCounts{Open: int64(len(s.conns)), Accepted: s.meters.accepted.Load(), Rejected: s.meters.rejected.Load()}
}
