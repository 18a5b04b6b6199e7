package commands

import (
	"bytes"
	"context"
	"fmt"
	"net"
	"sync/atomic"
	"time"

	"github.com/varve/varve/internal/server/resp"
)

const (
	// A client runs and answers the commands that it has gathered, without waiting for the
	// end of the pipeline, once it has flushBytes of replies or maxSteps steps. A
	// transaction is never cut, so it may have more steps.
	flushBytes = 64 << 10
	maxSteps   = 4096
	// maxDeferredReplyBytes is the longest reply that is carried in a request as a step.
	maxDeferredReplyBytes = 256
)

// Conn is what a Client asks of its connection.
type Conn interface {
	// Send writes replies, and does not keep the slice. An error ends the client.
	Send(replies []byte) error
	// SetAuthenticated is called when the client gains or loses its authentication.
	SetAuthenticated(bool)
	// Any goroutine may ask for the addresses.
	LocalAddr() net.Addr
	RemoteAddr() net.Addr
}

// A Client runs the commands of one connection, and replies in the order of the commands.
// It holds back the commands that use the store until Flush, so that a pipeline of
// writes shares one commit. Only the connection's goroutine may call its methods.
type Client struct {
	service *Service
	conn    Conn
	session Session
	life    context.Context
	id      int64
	since   time.Time

	out     resp.Writer // where the serve handlers write their replies
	steps   []step      // the commands that have been held back
	pending Request     // reused for each request; its out has the replies not yet sent
	done    bool        // no more commands are to be handled
	broken  bool        // no more replies can be sent

	settings
	shown       atomic.Pointer[settings] // a copy that other clients read for CLIENT LIST
	transaction transaction
}

// settings are the state that a client sets with AUTH, HELLO, READONLY and CLIENT.
type settings struct {
	authenticated             bool
	v3                        bool // replies are in RESP3
	stale                     bool // a member of a cluster may answer reads from its own copy
	name, libName, libVersion string
}

// NewClient returns the client of a new connection, which the caller must close. It starts
// authenticated only if there is no password. Its scans and backups stop when life ends.
func (s *Service) NewClient(life context.Context, id int64, conn Conn) *Client {
	c := &Client{service: s, conn: conn, session: s.cfg.Backend.Connect(), life: life, id: id, since: time.Now()}
	c.authenticated = s.cfg.Password == ""
	c.applySettings(c.settings)
	return c
}

// Handle takes one command. Its arguments must stay valid until the next Flush.
func (c *Client) Handle(args [][]byte) {
	c.dispatch(args)
	if len(c.steps) >= maxSteps || len(c.pending.out.Bytes) >= flushBytes {
		c.Flush()
	}
}

// Flush runs the commands that have been held back, and sends all the replies.
func (c *Client) Flush() {
	c.runHeldBack()
	c.sendReplies()
}

// Fail makes err the client's last reply, which the next Flush sends after the others.
func (c *Client) Fail(err error) {
	c.addReply(errorReply(err))
	c.done = true
}

// Done reports whether the client has quit, has failed or can no longer be written to.
func (c *Client) Done() bool { return c.done }

// Close ends the client's session. Commands that are still held back never run.
func (c *Client) Close() { c.session.Close() }

// applySettings replaces the settings, and publishes them to the other clients.
func (c *Client) applySettings(s settings) {
	if s.authenticated != c.authenticated {
		c.conn.SetAuthenticated(s.authenticated)
	}
	c.settings = s
	c.shown.Store(&s)
}

func (c *Client) dispatch(args [][]byte) {
	cmd := lookUp(args[0])
	if err := c.check(cmd, args); err != nil {
		c.reject(cmd, err)
		return
	}
	c.service.received[cmd.number].Add(1)
	s := step{cmd: cmd, args: args, v3: c.v3}
	switch {
	case c.transaction.open && cmd.access.queuedByMulti():
		c.queue(s)
	case cmd.access == scans:
		// A scan gets a request of its own. In one with writes, it would hold up all the
		// other writers for as long as it ran.
		c.runHeldBack()
		c.steps = append(c.steps, s)
		c.runHeldBack()
	case cmd.run != nil:
		c.steps = append(c.steps, s)
	default:
		if cmd.access.waitsForEarlier() {
			c.runHeldBack()
		}
		c.addReply(c.serveCommand(cmd, args))
	}
}

// check refuses a command that is unknown, has the wrong number of arguments or needs
// the password. Redis makes these checks in the same order.
func (c *Client) check(cmd *command, args [][]byte) error {
	switch {
	case cmd == nil:
		var shown []byte
		for i := 1; i < len(args) && len(shown) < maxQuotedBytes; i++ {
			shown = fmt.Appendf(shown, "'%s' ", quoted(args[i], maxQuotedBytes-len(shown)))
		}
		return refusef("ERR unknown command '%s', with args beginning with: %s", quoted(args[0], maxQuotedBytes), shown)
	case !cmd.takes(len(args)):
		return errArity(cmd.name)
	case cmd.subcommands != nil && len(args) > 1:
		if _, err := cmd.subcommand(args[1:]); err != nil {
			return err
		}
	}
	if !c.authenticated && !cmd.access.allowedBeforeAuth() {
		return Refusal("NOAUTH Authentication required.")
	}
	return nil
}

// serveCommand runs a command that does not use the store, and returns its reply. The
// reply is valid until the next call.
func (c *Client) serveCommand(cmd *command, args [][]byte) (reply []byte) {
	c.out.Bytes = c.out.Bytes[:0]
	c.out.V3 = c.v3
	if err := cmd.serve(c, args[1:]); err != nil {
		return errorReply(err)
	}
	reply = c.out.Bytes
	if cap(reply) > flushBytes {
		c.out.Bytes = nil
	}
	return reply
}

func errorReply(err error) []byte {
	var w resp.Writer
	w.Error(ErrorText(err))
	return w.Bytes
}

// addReply puts a finished reply after the replies to the earlier commands. If some of
// those are held back, a short reply becomes a step behind them, so that they can still
// share a sync with the commands that follow.
func (c *Client) addReply(reply []byte) {
	if len(reply) > maxDeferredReplyBytes {
		c.runHeldBack()
	}
	if len(c.steps) == 0 {
		c.pending.out.Bytes = append(c.pending.out.Bytes, reply...)
	} else if len(reply) > 0 {
		c.steps = append(c.steps, replyOf(reply))
	}
}

func replyOf(reply []byte) step { return step{kind: replyStep, args: [][]byte{bytes.Clone(reply)}} }

// runHeldBack runs the steps that have been held back, and collects their replies.
func (c *Client) runHeldBack() {
	if len(c.steps) > 0 {
		c.run(c.steps, false, c.stale)
		clear(c.steps)
		c.steps = c.steps[:0]
	}
}

// run has the session answer all the steps. A session may answer only the first part of
// a request, to bound its replies, and those are then sent before the rest is run.
func (c *Client) run(steps []step, guarded, stale bool) {
	start := time.Now()
	r := &c.pending
	for len(steps) > 0 && !c.broken {
		*r = Request{steps: steps, Stale: stale, life: c.life, out: r.out}
		if err := c.session.Run(r, guarded); err != nil {
			r.Fail(err)
		}
		steps = steps[r.answered:]
		if len(steps) > 0 {
			c.sendReplies()
		}
	}
	r.steps = nil
	c.service.server.ObserveLatency(time.Since(start))
}

// sendReplies sends the replies so far. It does not keep a buffer that has grown large.
func (c *Client) sendReplies() {
	out := &c.pending.out
	if len(out.Bytes) > 0 && !c.broken {
		if err := c.conn.Send(out.Bytes); err != nil {
			c.done = true
			c.broken = true
		}
	}
	out.Bytes = out.Bytes[:0]
	if cap(out.Bytes) > 4*flushBytes {
		out.Bytes = nil
	}
}
