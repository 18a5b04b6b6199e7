package cluster

import (
	"bufio"
	"errors"
	"net"
	"sync"
	"time"

	"github.com/varve/varve/internal/cluster/peer"
	"github.com/varve/varve/internal/server/commands"
	"github.com/varve/varve/internal/wire"
)

// A follower forwards each client's requests over a connection of its own to the leader.
// A request frame starts with one of these operations, and the milliseconds that it may
// take.
const (
	opRun = iota
	opRunGuarded
	opWatch
	opUnwatch
)

// A reply frame holds one of these outcomes, the number of steps answered, and the replies
// or the text of the error. Empty frames before it show that the leader is still working.
const (
	outcomeAnswered = iota
	outcomeUndone
	outcomeRefused
)

const (
	maxRequestBytes = 4 * MaxCommandBytes
	maxAnswerBytes  = 3 << 29 // 1.5 GiB, which is above the limits on a request's replies
	// idleFrameBytes is the largest buffer that is kept between requests, and the most
	// that is written under one deadline.
	idleFrameBytes = 256 << 10
	// silenceTime is how long a leader may show no sign of life.
	silenceTime = 3 * electionTime
)

// A timedConn fails when it has made no progress for silenceTime.
type timedConn struct{ net.Conn }

func (t timedConn) Read(p []byte) (int, error) {
	if err := t.SetReadDeadline(time.Now().Add(silenceTime)); err != nil {
		return 0, err
	}
	return t.Conn.Read(p)
}

func (t timedConn) Write(p []byte) (n int, err error) {
	for n < len(p) && err == nil {
		var m int
		if err = t.SetWriteDeadline(time.Now().Add(silenceTime)); err == nil {
			m, err = t.Conn.Write(p[n:min(len(p), n+idleFrameBytes)])
		}
		n += m
	}
	return n, err
}

// A forwarder is the route of a client whose node is a follower.
type forwarder struct {
	conn   timedConn
	in     *bufio.Reader
	frame  []byte
	failed bool
}

func newForwarder(conn net.Conn) *forwarder {
	return &forwarder{conn: timedConn{conn}, in: bufio.NewReader(timedConn{conn})}
}

func (f *forwarder) broken() bool { return f.failed }
func (f *forwarder) close()       { closeQuietly(f.conn) }

// start begins a request frame in f.frame.
func (f *forwarder) start(op uint64, deadline time.Time) {
	if cap(f.frame) > idleFrameBytes {
		f.frame = nil
	}
	f.frame = wire.AppendUvarints(peer.StartFrame(f.frame), op, uint64(max(time.Until(deadline).Milliseconds(), 0)))
}

// exchange sends f.frame and waits for the reply. It returns ifLost if the connection
// fails. The answer is valid until the next request.
func (f *forwarder) exchange(ifLost error) (a commands.Answer, err error) {
	_, err = f.conn.Write(peer.EndFrame(f.frame))
	f.frame = f.frame[:0]
	for err == nil && len(f.frame) == 0 { // Empty frames are keep-alives.
		f.frame, err = peer.ReadFrame(f.in, f.frame, maxAnswerBytes)
	}
	d := wire.Decoder{Rest: f.frame}
	outcome := d.Uvarint()
	steps := d.Size()
	switch {
	case err != nil || d.Failed || outcome > outcomeRefused:
		f.failed = true
		return a, ifLost
	case outcome == outcomeRefused:
		err = commands.Refusal(d.Rest)
		// The other end may be tied to an earlier term, so a retry needs a new
		// connection.
		f.failed = errors.Is(err, errNotDone)
		return a, err
	}
	return commands.Answer{Replies: d.Rest, Steps: int(steps), Undone: outcome == outcomeUndone}, nil
}

func (f *forwarder) run(r *commands.Request, guarded bool, deadline time.Time) error {
	op := uint64(opRun)
	ifLost := errNotDone
	if guarded {
		op = opRunGuarded
	}
	// If the connection fails, a read is safe to repeat, but a write may have been done.
	if r.Writes() {
		ifLost = errUnknown
	}
	f.start(op, deadline)
	f.frame = r.Append(f.frame)
	a, err := f.exchange(ifLost)
	if err != nil {
		return err
	}
	return r.Adopt(a)
}

func (f *forwarder) watch(keys [][]byte, deadline time.Time) error {
	f.start(opWatch, deadline)
	for _, key := range keys {
		f.frame = wire.AppendBytes(f.frame, key)
	}
	_, err := f.exchange(errNotDone)
	return err
}

// unwatch does not wait, since the leader sends no reply to it.
func (f *forwarder) unwatch() {
	if !f.failed {
		f.start(opUnwatch, time.Time{})
		_, err := f.conn.Write(peer.EndFrame(f.frame))
		f.failed = err != nil
	}
}

// A keepAlive writes empty frames while the leader works on a request. mu is held during
// each write, so none can interleave with the reply once stop has returned.
type keepAlive struct {
	conn  timedConn
	timer *time.Timer

	mu      sync.Mutex
	beating bool
}

func (p *keepAlive) start() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.beating = true
	if p.timer == nil {
		p.timer = time.AfterFunc(electionTime, p.beat)
	} else {
		p.timer.Reset(electionTime)
	}
}

func (p *keepAlive) beat() {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.beating {
		if _, err := p.conn.Write(peer.StartFrame(nil)); err != nil {
			closeQuietly(p.conn)
			return
		}
		p.timer.Reset(electionTime)
	}
}

func (p *keepAlive) stop() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.beating = false
	p.timer.Stop()
}

// serveForwarded runs the requests that a follower forwards for one client. It never
// forwards them again: if this node does not lead, they fail with errNotDone.
func (n *Node) serveForwarded(conn net.Conn) (err error) {
	route := &localRoute{node: n, term: n.leadership().term}
	in := bufio.NewReader(conn)
	alive := &keepAlive{conn: timedConn{conn}}
	defer route.close()
	var frame []byte
	for {
		if frame, err = peer.ReadFrame(in, frame, maxRequestBytes); err != nil {
			return err
		}
		d := wire.Decoder{Rest: frame}
		op := d.Uvarint()
		allowedMillis := min(d.Size(), leaderWaitTime.Milliseconds())
		deadline := time.Now().Add(time.Duration(allowedMillis) * time.Millisecond)
		if op == opUnwatch {
			route.unwatch()
			continue
		}
		alive.start()
		a, err := route.serve(op, &d, deadline)
		alive.stop()
		reply := appendOutcome(peer.StartFrame(frame), a, err)
		if _, err := alive.conn.Write(peer.EndFrame(reply)); err != nil {
			return err
		}
		if cap(frame) > idleFrameBytes {
			frame = nil
		}
	}
}

// serve decodes and runs one forwarded operation.
func (d *localRoute) serve(op uint64, in *wire.Decoder, deadline time.Time) (a commands.Answer, err error) {
	switch {
	case d.broken():
		return a, errNotDone
	case op == opWatch:
		var keys [][]byte
		for len(in.Rest) > 0 {
			keys = append(keys, in.Bytes())
		}
		return a, d.watch(keys, deadline)
	case op > opWatch:
		return a, errors.New("the leader runs an earlier version of varve")
	}
	r, err := commands.DecodeRequest(in)
	if err == nil {
		err = d.run(r, op == opRunGuarded, deadline)
	}
	if err != nil {
		return a, err
	}
	return r.Answer(), nil
}

func appendOutcome(dst []byte, a commands.Answer, err error) []byte {
	outcome := uint64(outcomeAnswered)
	if err != nil {
		outcome = outcomeRefused
		a.Replies = []byte(commands.ErrorText(err))
	} else if a.Undone {
		outcome = outcomeUndone
	}
	return append(wire.AppendUvarints(dst, outcome, uint64(a.Steps)), a.Replies...)
}
