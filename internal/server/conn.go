package server

import (
	"bytes"
	"container/list"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"time"

	"github.com/varve/varve/internal/server/commands"
	"github.com/varve/varve/internal/server/resp"
)

// lingerTime is how long a connection that is closing goes on discarding its input.
const lingerTime = time.Second / 4

// A conn is one connection. It parses commands for its client, and is the commands.Conn
// through which that client replies. Its fields belong to its goroutine, unless they say
// otherwise.
type conn struct {
	srv    *Server
	client *commands.Client
	socket *outbox
	stream net.Conn      // the socket, or TLS over it
	guest  *list.Element // its place in srv.guests, or nil; guarded by srv.mu

	in            resp.Reader
	authenticated bool
	sawCommand    bool
}

func (s *Server) newConn(socket net.Conn, id int64) *conn {
	c := &conn{srv: s, socket: newOutbox(socket, s.cfg.Limits.StallTime)}
	c.stream = c.socket
	if s.cfg.TLS != nil {
		c.stream = tls.Server(c.socket, s.cfg.TLS)
	}
	c.applyLimits(s.cfg.Password == "")
	c.client = s.service.NewClient(s.ctx, id, c)
	return c
}

// applyLimits gives the connection the limits of an authenticated client, or else the
// limits and the deadline of a guest.
func (c *conn) applyLimits(authenticated bool) {
	limits := &c.srv.cfg.Limits.Client
	var deadline time.Time
	if !authenticated {
		limits = &c.srv.cfg.Limits.Guest
		deadline = time.Now().Add(c.srv.cfg.Limits.GuestTime)
	}
	c.authenticated = authenticated
	c.in.Limits = limits.Limits
	c.socket.setLimit(limits.ReplyBytes)
	_ = c.socket.SetDeadline(deadline) // This fails only if the socket is closed.
}

func (c *conn) SetAuthenticated(authenticated bool) {
	c.applyLimits(authenticated)
	if authenticated {
		c.srv.mu.Lock()
		defer c.srv.mu.Unlock()
		c.srv.removeGuestLocked(c)
	}
}

func (c *conn) Send(replies []byte) error {
	_, err := c.stream.Write(replies)
	// Unless the server is shutting down or evicting a guest, it was the outbox that
	// closed the socket, because the client had stalled.
	if err != nil && errors.Is(err, net.ErrClosed) && !c.srv.closing.Load() && c.authenticated {
		c.srv.cfg.Logger.Warn("dropped a client that took no replies", "client", c.RemoteAddr().String())
	}
	return err
}

func (c *conn) LocalAddr() net.Addr  { return c.socket.LocalAddr() }
func (c *conn) RemoteAddr() net.Addr { return c.socket.RemoteAddr() }

// abort closes the socket at once. Any goroutine may call it.
func (c *conn) abort() { _ = c.socket.Close() }

// serve is the connection's goroutine.
func (c *conn) serve() {
	defer c.close()
	// A shutdown sets closing and then interrupts reads with a deadline, which AUTH may
	// overwrite. Checking closing before each read ensures that it is never missed.
	for !c.srv.closing.Load() {
		if c.in.Fill(c.stream) != nil || !c.handleArrived() {
			return
		}
	}
}

// handleArrived answers all the commands that have arrived whole. It reports whether the
// connection should go on reading.
func (c *conn) handleArrived() bool {
	for !c.client.Done() {
		args, err := c.in.Next()
		if err != nil {
			c.client.Fail(commands.Refusal(err.Error()))
		}
		if args == nil {
			break
		}
		first := !c.sawCommand
		c.sawCommand = true
		if isForeignProtocol(args, first) {
			// There is no Flush, so the commands that are still waiting never run.
			c.srv.meters.foreign.Add(1)
			c.srv.cfg.Logger.Warn("dropped a client that spoke HTTP or TLS, as a web page might", "client", c.RemoteAddr().String())
			return false
		}
		c.client.Handle(args)
	}
	c.client.Flush()
	return !c.client.Done()
}

// isForeignProtocol detects cross-protocol scripting, in which a web page makes a browser
// send a request with commands in its body. It recognizes the two lines that Redis looks
// for and, at the start of a connection, an HTTP request line or a TLS handshake.
func isForeignProtocol(args [][]byte, first bool) bool {
	const tlsHandshake = "\x16\x03"
	name := args[0]
	last := args[len(args)-1]
	suspect := resp.IsKeyword(name, "post") || resp.IsKeyword(name, "host:") ||
		first && (bytes.HasPrefix(last, []byte("HTTP/")) || bytes.HasPrefix(name, []byte(tlsHandshake)))
	return suspect && !commands.IsCommand(args)
}

// close sends the replies that remain, and then closes the connection.
func (c *conn) close() {
	c.client.Close()
	if stream, ok := c.stream.(*tls.Conn); ok {
		// CloseWrite sets a deadline, which would also apply to the queued replies.
		c.socket.wait()
		_ = stream.CloseWrite() // The client may be gone.
	}
	c.socket.wait()
	c.linger()
	c.abort()
	c.srv.mu.Lock()
	defer c.srv.mu.Unlock()
	c.srv.removeLocked(c)
}

// linger discards input for a moment. Closing a socket that has unread input resets the
// connection, and the client could then lose the last replies.
func (c *conn) linger() {
	tcp, ok := c.socket.Conn.(*net.TCPConn)
	if !ok || tcp.CloseWrite() != nil {
		return
	}
	if tcp.SetReadDeadline(time.Now().Add(lingerTime)) == nil {
		_, _ = io.Copy(io.Discard, tcp)
	}
}
