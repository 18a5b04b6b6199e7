package server

import (
	"bytes"
	"container/list"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"sync/atomic"
	"time"

	"github.com/varve/varve/internal/server/resp"
)

const (
	flushBytes = 64 << 10
	maxSteps   = 4096 // of one request, but for a transaction
)

// A conn is one client. Its fields belong to its goroutine, unless they say otherwise.
type conn struct {
	srv     *Server
	id      int64
	since   time.Time
	socket  *outbox
	stream  net.Conn      // the socket, or TLS over it
	guest   *list.Element // under the server's lock
	session Session

	in      resp.Reader
	out     resp.Writer // where serve handlers reply
	pending Request     // its out has the replies that are yet to be sent
	steps   []step      // for pending, which may cut them up
	done    bool        // nothing more is to be read
	broken  bool        // nothing more can be written
	spoken  bool

	settings
	shown       atomic.Pointer[settings] // for CLIENT LIST
	transaction transaction
}

// settings are what a client has said of itself.
type settings struct {
	authenticated, v3, stale  bool
	name, libName, libVersion string
}

func (s *Server) newConn(socket net.Conn, id int64) *conn {
	c := &conn{srv: s, id: id, since: time.Now(), socket: newOutbox(socket, s.cfg.Limits.StallTime)}
	if c.stream = c.socket; s.cfg.TLS != nil {
		c.stream = tls.Server(c.socket, s.cfg.TLS)
	}
	c.adopt(settings{authenticated: s.cfg.Password == ""})
	return c
}

// adopt makes a change to the settings take effect.
func (c *conn) adopt(s settings) {
	limits, deadline := &c.srv.cfg.Limits.Guest, time.Now().Add(c.srv.cfg.Limits.GuestTime)
	if s.authenticated {
		limits, deadline = &c.srv.cfg.Limits.Client, time.Time{}
	}
	if c.shown.Swap(&s) == nil || s.authenticated != c.authenticated {
		_ = c.socket.SetDeadline(deadline) // it fails only if that is closed
	}
	c.settings, c.in.Limits = s, limits.Limits
	c.socket.setLimit(limits.ReplyBytes)
}

// cut ends the connection at once. Any goroutine may call it.
func (c *conn) cut() { _ = c.socket.Close() }

func (c *conn) serve() {
	c.session = c.srv.cfg.Backend.Connect()
	defer c.end()
	// Looking at closing after any change of the deadline, and before each read,
	// means that a shutdown is never missed.
	for !c.done && !c.srv.closing.Load() && c.in.Fill(c.stream) == nil {
		c.answer()
	}
}

// answer deals with all the commands that have arrived whole.
func (c *conn) answer() {
	for !c.done {
		args, err := c.in.Next()
		if err != nil {
			c.pass(errorReply(Refusal(err.Error())))
			c.done = true
		}
		if args == nil {
			break
		}
		if c.dispatch(args); len(c.steps) >= maxSteps || len(c.pending.out.Bytes) >= flushBytes {
			c.settle()
			c.flush()
		}
	}
	c.settle()
	c.flush()
}

func (c *conn) end() {
	c.session.Close()
	if stream, ok := c.stream.(*tls.Conn); ok {
		c.socket.wait()         // since this sets a deadline on all that is yet to be written
		_ = stream.CloseWrite() // the client may be gone
	}
	c.socket.wait()
	// Closing with input unread resets the connection, which can drop the last replies.
	if tcp, ok := c.socket.Conn.(*net.TCPConn); ok && tcp.CloseWrite() == nil && tcp.SetReadDeadline(time.Now().Add(time.Second/4)) == nil {
		_, _ = io.Copy(io.Discard, tcp)
	}
	c.cut()
	c.srv.mu.Lock()
	defer c.srv.mu.Unlock()
	c.srv.forget(c)
}

func (c *conn) dispatch(args [][]byte) {
	cmd := lookUp(args[0])
	if c.foreign(cmd, args) {
		c.srv.meters.foreign.Add(1)
		c.srv.cfg.Logger.Warn("dropped a client that spoke HTTP or TLS, as a web page might", "client", c.socket.RemoteAddr().String())
		c.steps, c.done, c.broken = nil, true, true
		return
	}
	if err := c.check(cmd, args); err != nil {
		c.reject(cmd, err)
		return
	}
	c.srv.meters.commands[cmd.number].Add(1)
	switch s := (step{cmd: cmd, args: args, v3: c.v3}); {
	case c.transaction.open && cmd.access < transacts:
		c.queue(s)
	case cmd.access == scans:
		c.settle()
		c.steps = append(c.steps, s)
		c.settle()
	case cmd.run != nil:
		c.steps = append(c.steps, s)
	default:
		if cmd.access == settles || cmd.access == opens || cmd.access == ends {
			c.settle()
		}
		c.pass(c.serveCommand(cmd, args))
	}
}

// foreign knows the first line of HTTP or TLS, and the lines that Redis looks for.
// A browser can be made to send those, with commands in the body.
func (c *conn) foreign(cmd *command, args [][]byte) bool {
	first := !c.spoken
	c.spoken = true
	if cmd != nil && cmd.takes(len(args)) {
		return false
	}
	return is(args[0], "post") || is(args[0], "host:") ||
		first && (bytes.HasPrefix(args[len(args)-1], []byte("HTTP/")) || bytes.HasPrefix(args[0], []byte("\x16\x03")))
}

func (c *conn) check(cmd *command, args [][]byte) error {
	switch {
	case cmd == nil:
		var shown []byte
		for i := 1; i < len(args) && len(shown) < 128; i++ {
			shown = fmt.Appendf(shown, "'%s' ", quoted(args[i], 128-len(shown)))
		}
		return refusef("ERR unknown command '%s', with args beginning with: %s", quoted(args[0], 128), shown)
	case !cmd.takes(len(args)):
		return errArity(cmd.name)
	case cmd.subcommands != nil && len(args) > 1:
		if _, err := cmd.subcommand(args[1:]); err != nil {
			return err
		}
	}
	if !c.authenticated && cmd.access != opens && cmd.access != ends {
		return Refusal("NOAUTH Authentication required.")
	}
	return nil
}

// serveCommand returns the reply to a command that does not use the store. It is
// valid until the next.
func (c *conn) serveCommand(cmd *command, args [][]byte) (reply []byte) {
	c.out.Bytes, c.out.V3 = c.out.Bytes[:0], c.v3
	if err := cmd.serve(c, args[1:]); err != nil {
		return errorReply(err)
	}
	if reply = c.out.Bytes; cap(reply) > flushBytes {
		c.out.Bytes = nil
	}
	return reply
}

func errorReply(err error) []byte {
	var w resp.Writer
	w.Error(ErrorText(err))
	return w.Bytes
}

// pass sends a reply after those to the commands before it. It need not wait for
// them, so they can share a sync with those that follow.
func (c *conn) pass(reply []byte) {
	if len(reply) > 256 {
		c.settle()
	}
	if len(c.steps) == 0 {
		c.pending.out.Bytes = append(c.pending.out.Bytes, reply...)
	} else if len(reply) > 0 {
		c.steps = append(c.steps, replyOf(reply))
	}
}

func replyOf(reply []byte) step { return step{kind: replyStep, args: [][]byte{bytes.Clone(reply)}} }

// settle has the waiting steps answered.
func (c *conn) settle() {
	if len(c.steps) > 0 {
		c.run(c.steps, false, c.stale)
		clear(c.steps)
		c.steps = c.steps[:0]
	}
}

func (c *conn) run(steps []step, guarded, stale bool) {
	start, r := time.Now(), &c.pending
	for len(steps) > 0 && !c.broken {
		*r = Request{steps: steps, Stale: stale, life: c.srv.ctx, out: r.out}
		if err := c.session.Run(r, guarded); err != nil {
			r.Fail(err)
		}
		if steps = steps[r.answered:]; len(steps) > 0 {
			c.flush()
		}
	}
	r.steps = nil
	c.srv.meters.latency.Observe(time.Since(start).Seconds())
}

func (c *conn) flush() {
	out := &c.pending.out
	if len(out.Bytes) > 0 && !c.broken {
		if _, err := c.stream.Write(out.Bytes); err != nil {
			c.done, c.broken = true, true
			if errors.Is(err, net.ErrClosed) && !c.srv.closing.Load() && c.authenticated {
				c.srv.cfg.Logger.Warn("dropped a client that took no replies", "client", c.socket.RemoteAddr().String())
			}
		}
	}
	if out.Bytes = out.Bytes[:0]; cap(out.Bytes) > 4*flushBytes {
		out.Bytes = nil
	}
}
