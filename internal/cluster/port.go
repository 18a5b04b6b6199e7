package cluster

import (
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/raft"

	"github.com/varve/varve/internal/cluster/peer"
	"github.com/varve/varve/internal/server/commands"
)

// These are the purposes that a greeting can give. A connection for one of the first three
// stays open. The others end with the reply to the greeting.
const (
	forRaft     = "raft"
	forClient   = "client"
	forPings    = "pings"
	forReport   = "report"
	forAdding   = "add"
	forRejoin   = "rejoin"
	forRemoving = "remove"
	forTransfer = "transfer"
)

const (
	maxGreetings       = 128 // in progress at once
	maxPeerConnections = 50_000
)

// A Report is a node's identity and its view of the cluster. It is sent in reply to a
// greeting.
type Report struct {
	identity
	commands.ClusterStatus
	LeaderAddr string   `json:"leader_addr,omitempty"`
	Members    []Member `json:"members,omitempty"`
}

func (n *Node) report() Report {
	r := Report{identity: *n.identity.Load(), ClusterStatus: n.clusterStatus(), LeaderAddr: peerAt(n.leadership().leader).Addr}
	for _, s := range n.servers() {
		p := peerAt(s.Address)
		r.Members = append(r.Members, Member{Name: p.Name, Addr: p.Addr, ID: string(s.ID), Voter: s.Suffrage == raft.Voter})
	}
	return r
}

// servers returns the latest membership that Raft knows of, committed or not.
func (n *Node) servers() []raft.Server {
	if r := n.raft.Load(); r != nil {
		return r.GetConfiguration().Configuration().Servers
	}
	return nil
}

// A port is where a node's peers reach it. It tracks both incoming and outgoing
// connections, so that closing it wakes every goroutine that is blocked on one. mu
// guards conns, and is never held while a tracked connection is closed.
type port struct {
	listener net.Listener
	address  raft.ServerAddress
	raft     chan net.Conn // hands connections to Raft's transport

	mu    sync.Mutex
	conns map[*trackedConn]struct{} // nil once closed
}

func listen(addr string, address raft.ServerAddress) (*port, error) {
	l, err := net.Listen("tcp", addr)
	if err != nil {
		return nil, fmt.Errorf("listening for peers: %w; check --node, that it is not running already, and that --port is another port. "+
			"If the others reach this node through another address, pass --peer-listen", err)
	}
	return &port{listener: l, address: address, raft: make(chan net.Conn), conns: map[*trackedConn]struct{}{}}, nil
}

// A trackedConn is a connection that its port closes when it closes.
type trackedConn struct {
	net.Conn
	port *port
	raft atomic.Bool // it carries incoming Raft calls
}

// track registers conn. It closes conn instead if the port is closed or full.
func (p *port) track(conn net.Conn) (*trackedConn, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.conns == nil || len(p.conns) >= maxPeerConnections {
		return nil, errors.Join(net.ErrClosed, conn.Close())
	}
	l := &trackedConn{Conn: conn, port: p}
	p.conns[l] = struct{}{}
	return l, nil
}

// Close closes the underlying socket. Closing the TLS layer would send an alert, and
// could block on a peer that is gone.
func (l *trackedConn) Close() error {
	l.port.mu.Lock()
	delete(l.port.conns, l)
	l.port.mu.Unlock()
	if wrapper, ok := l.Conn.(interface{ NetConn() net.Conn }); ok {
		return wrapper.NetConn().Close()
	}
	return l.Conn.Close()
}

func (p *port) close() {
	if p == nil {
		return
	}
	p.mu.Lock()
	conns := p.conns
	p.conns = nil
	p.mu.Unlock()
	closeQuietly(p.listener)
	for l := range conns {
		closeQuietly(l)
	}
}

// closeRaftConns closes the connections that carry incoming Raft calls.
func (p *port) closeRaftConns() {
	p.mu.Lock()
	links := slices.Collect(maps.Keys(p.conns))
	p.mu.Unlock()
	for _, l := range links {
		if l.raft.Load() {
			closeQuietly(l)
		}
	}
}

// closeQuietly closes something that has no unsent data, so that an error would not
// matter.
func closeQuietly(c io.Closer) { _ = c.Close() }

// acceptPeers is the goroutine that accepts connections, and starts a task for each.
func (n *Node) acceptPeers() {
	greetings := make(chan struct{}, maxGreetings)
	throttledLog := newRaftLogger(n.cfg.Logger)
	for n.ctx.Err() == nil {
		socket, err := n.port.listener.Accept()
		if err != nil {
			sleep(n.ctx, pollTime)
			continue
		}
		l, err := n.port.track(socket)
		if err != nil {
			continue
		}
		greetings <- struct{}{}
		n.tasks.Go(func() {
			conn, g, err := n.cfg.Security.Accept(l)
			<-greetings
			l.raft.Store(g.Purpose == forRaft)
			if err == nil {
				err = n.servePeer(conn, g)
			} else if !errors.Is(err, io.EOF) {
				throttledLog.Warn("refused a connection to the peers' port", "from", socket.RemoteAddr(), "error", err)
			}
			// Raft's transport owns a connection that has been handed to it.
			if err != nil || g.Purpose != forRaft {
				closeQuietly(l)
			}
		})
	}
}

// servePeer answers a greeting, and then serves the connection for its purpose.
func (n *Node) servePeer(conn net.Conn, g peer.Greeting) (err error) {
	id := n.identity.Load()
	r := n.raft.Load()
	lasting := g.Purpose == forRaft || g.Purpose == forClient || g.Purpose == forPings
	switch {
	case g.Purpose == forReport:
		// Any peer may ask, since that is how nodes find their cluster.
	case r == nil:
		err = errors.New("the node has no cluster yet")
	case g.Cluster != id.Cluster && (lasting || g.Cluster != ""):
		err = errors.New("the node belongs to another cluster")
	case lasting && g.To != string(id.id()):
		err = fmt.Errorf("the node is %s, not %s", id.id(), g.To)
	case g.Purpose == forRaft:
		// While the machine cannot apply, Raft stands still, and calls would only pile
		// up.
		err = n.machine.problem()
	case !lasting:
		err = n.administer(r, g)
	}
	if err := peer.Welcome(conn, n.report(), err); err != nil {
		return err
	}
	switch g.Purpose {
	case forRaft:
		select {
		case n.port.raft <- conn:
		case <-n.ctx.Done():
			return n.ctx.Err()
		}
	case forClient:
		return n.serveForwarded(conn)
	case forPings:
		return n.servePings(conn, r)
	}
	return nil
}

// dial connects to a member. The greeting names the member's id, so any other node that
// now has its address refuses.
func (n *Node) dial(to raft.ServerAddress, purpose string, limit time.Duration) (net.Conn, error) {
	ctx, cancel := context.WithTimeout(n.ctx, limit)
	defer cancel()
	g := peer.Greeting{From: n.cfg.Name, Purpose: purpose, Cluster: n.identity.Load().Cluster, To: idAt(to)}
	conn, _, err := peer.Dial[struct{}](ctx, n.cfg.Security, peerAt(to).Addr, g)
	if err != nil {
		return nil, err
	}
	return n.port.track(conn)
}

// ask sends a greeting on a connection of its own, and returns the report that answers
// it.
func (n *Node) ask(ctx context.Context, addr string, g peer.Greeting) (Report, error) {
	ctx, cancel := context.WithTimeout(ctx, peer.GreetingTime)
	defer cancel()
	g.From = n.cfg.Name
	return ask(ctx, n.cfg.Security, addr, g)
}

func ask(ctx context.Context, security peer.Security, addr string, g peer.Greeting) (Report, error) {
	conn, report, err := peer.Dial[Report](ctx, security, addr, g)
	if err == nil {
		closeQuietly(conn)
	}
	return report, err
}
