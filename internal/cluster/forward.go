package cluster

import (
	"bufio"
	"errors"
	"net"
	"sync"
	"time"

	"github.com/varve/varve/internal/cluster/peer"
	"github.com/varve/varve/internal/format/wire"
	"github.com/varve/varve/internal/server/commands"
)

// A forwarded client has a connection of its own to the leader. A frame there is an
// operation and the milliseconds that it may take. The frame in reply is an outcome,
// and empty frames before it show that the leader is still at work.
const (
	opRun = iota
	opRunGuarded
	opWatch
	opUnwatch
)

const (
	outcomeAnswered = iota
	outcomeUndone
	outcomeRefused
)

const (
	maxRequestBytes = 4 * MaxCommandBytes
	maxAnswerBytes  = 3 << 29
	idleFrameBytes  = 256 << 10
	// silenceTime is how long a leader may show no sign of life.
	silenceTime = 3 * electionTime
)

// A timed connection fails when it has made no progress for silenceTime.
type timed struct{ net.Conn }

func (t timed) Read(p []byte) (int, error) {
	if err := t.SetReadDeadline(time.Now().Add(silenceTime)); err != nil {
		return 0, err
	}
	return t.Conn.Read(p)
}

func (t timed) Write(p []byte) (n int, err error) {
	for n < len(p) && err == nil {
		var m int
		if err = t.SetWriteDeadline(time.Now().Add(silenceTime)); err == nil {
			m, err = t.Conn.Write(p[n:min(len(p), n+idleFrameBytes)])
		}
		n += m
	}
	return n, err
}

// A forwarder is the route of a client at a follower.
type forwarder struct {
	conn   timed
	in     *bufio.Reader
	frame  []byte
	failed bool
}

func newForwarder(conn net.Conn) *forwarder {
	return &forwarder{conn: timed{conn}, in: bufio.NewReader(timed{conn})}
}

func (f *forwarder) broken() bool { return f.failed }
func (f *forwarder) close()       { drop(f.conn) }

func (f *forwarder) start(op uint64, deadline time.Time) {
	if cap(f.frame) > idleFrameBytes {
		f.frame = nil
	}
	f.frame = wire.AppendUvarints(peer.StartFrame(f.frame), op, uint64(max(time.Until(deadline).Milliseconds(), 0)))
}

// exchange returns ifLost if the connection fails.
func (f *forwarder) exchange(ifLost error) (a commands.Answer, err error) {
	_, err = f.conn.Write(peer.EndFrame(f.frame))
	for f.frame = f.frame[:0]; err == nil && len(f.frame) == 0; {
		f.frame, err = peer.ReadFrame(f.in, f.frame, maxAnswerBytes)
	}
	d := wire.Decoder{Rest: f.frame}
	outcome, steps := d.Uvarint(), d.Size()
	switch {
	case err != nil || d.Failed || outcome > outcomeRefused:
		f.failed = true
		return a, ifLost
	case outcome == outcomeRefused:
		err = commands.Refusal(d.Rest)
		f.failed = errors.Is(err, errNotDone) // the other end is of an old term, perhaps
		return a, err
	}
	return commands.Answer{Replies: d.Rest, Steps: int(steps), Undone: outcome == outcomeUndone}, nil
}

func (f *forwarder) run(r *commands.Request, guarded bool, deadline time.Time) error {
	op, ifLost := uint64(opRun), errNotDone
	if guarded {
		op = opRunGuarded
	}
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

// unwatch is not answered.
func (f *forwarder) unwatch() {
	if !f.failed {
		f.start(opUnwatch, time.Time{})
		_, err := f.conn.Write(peer.EndFrame(f.frame))
		f.failed = err != nil
	}
}

// A pulse writes empty frames while the leader works on a request.
type pulse struct {
	conn  timed
	timer *time.Timer

	mu      sync.Mutex
	beating bool
}

func (p *pulse) start() {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.beating = true; p.timer == nil {
		p.timer = time.AfterFunc(electionTime, p.beat)
	} else {
		p.timer.Reset(electionTime)
	}
}

func (p *pulse) beat() {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.beating {
		if _, err := p.conn.Write(peer.StartFrame(nil)); err != nil {
			drop(p.conn)
			return
		}
		p.timer.Reset(electionTime)
	}
}

func (p *pulse) stop() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.beating = false
	p.timer.Stop()
}

// serveForwarded never forwards in turn.
func (n *Node) serveForwarded(conn net.Conn) (err error) {
	route, in, alive := &direct{node: n, term: n.reign().term}, bufio.NewReader(conn), &pulse{conn: timed{conn}}
	defer route.close()
	for frame := []byte(nil); ; {
		if frame, err = peer.ReadFrame(in, frame, maxRequestBytes); err != nil {
			return err
		}
		d := wire.Decoder{Rest: frame}
		op, deadline := d.Uvarint(), time.Now().Add(time.Duration(min(d.Size(), patience.Milliseconds()))*time.Millisecond)
		if op == opUnwatch {
			route.unwatch()
			continue
		}
		alive.start()
		a, err := route.serve(op, &d, deadline)
		alive.stop()
		if _, err := alive.conn.Write(peer.EndFrame(appendOutcome(peer.StartFrame(frame), a, err))); err != nil {
			return err
		}
		if cap(frame) > idleFrameBytes {
			frame = nil
		}
	}
}

func (d *direct) serve(op uint64, in *wire.Decoder, deadline time.Time) (a commands.Answer, err error) {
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
		outcome, a.Replies = outcomeRefused, []byte(commands.ErrorText(err))
	} else if a.Undone {
		outcome = outcomeUndone
	}
	return append(wire.AppendUvarints(dst, outcome, uint64(a.Steps)), a.Replies...)
}
