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

// The purposes of a connection. The first three go on after the greeting.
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
	maxGreetings       = 128 // at once
	maxPeerConnections = 50_000
)

// A Report is what a node says of itself.
type Report struct {
	identity
	commands.ClusterStatus
	LeaderAddr string   `json:"leader_addr,omitempty"`
	Members    []Member `json:"members,omitempty"`
}

func (n *Node) report() Report {
	r := Report{identity: *n.identity.Load(), ClusterStatus: n.clusterStatus(), LeaderAddr: peerAt(n.reign().leader).Addr}
	for _, s := range n.servers() {
		p := peerAt(s.Address)
		r.Members = append(r.Members, Member{Name: p.Name, Addr: p.Addr, ID: string(s.ID), Voter: s.Suffrage == raft.Voter})
	}
	return r
}

func (n *Node) servers() []raft.Server {
	if r := n.raft.Load(); r != nil {
		return r.GetConfiguration().Configuration().Servers
	}
	return nil
}

// A port is where a node's peers reach it. It keeps the connections in both
// directions, so that closing it ends whatever waits on one.
type port struct {
	listener net.Listener
	address  raft.ServerAddress
	raft     chan net.Conn

	mu    sync.Mutex
	conns map[*link]struct{} // nil once closed
}

func listen(addr string, address raft.ServerAddress) (*port, error) {
	l, err := net.Listen("tcp", addr)
	if err != nil {
		return nil, fmt.Errorf("listening for peers: %w; check --node, that it is not running already, and that --port is another port. "+
			"If the others reach this node through another address, pass --peer-listen", err)
	}
	return &port{listener: l, address: address, raft: make(chan net.Conn), conns: map[*link]struct{}{}}, nil
}

// A link is a connection that its port knows of.
type link struct {
	net.Conn
	port *port
	raft atomic.Bool // it brings Raft's calls
}

func (p *port) keep(conn net.Conn) (*link, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.conns == nil || len(p.conns) >= maxPeerConnections {
		return nil, errors.Join(net.ErrClosed, conn.Close())
	}
	l := &link{Conn: conn, port: p}
	p.conns[l] = struct{}{}
	return l, nil
}

// Close does not wait to say goodbye in TLS, to a peer that may be gone.
func (l *link) Close() error {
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
	drop(p.listener)
	for l := range conns {
		drop(l)
	}
}

// cutRaft ends the connections that bring Raft's calls.
func (p *port) cutRaft() {
	p.mu.Lock()
	links := slices.Collect(maps.Keys(p.conns))
	p.mu.Unlock()
	for _, l := range links {
		if l.raft.Load() {
			drop(l)
		}
	}
}

// drop closes what has nothing left to say.
func drop(c io.Closer) { _ = c.Close() }

func (n *Node) acceptPeers() {
	greetings, complain := make(chan struct{}, maxGreetings), newRaftLogger(n.cfg.Logger)
	for n.ctx.Err() == nil {
		socket, err := n.port.listener.Accept()
		if err != nil {
			pause(n.ctx, 100*time.Millisecond)
			continue
		}
		l, err := n.port.keep(socket)
		if err != nil {
			continue
		}
		greetings <- struct{}{}
		n.tasks.Go(func() {
			conn, g, err := n.cfg.Security.Accept(l)
			<-greetings
			if l.raft.Store(g.Purpose == forRaft); err == nil {
				err = n.servePeer(conn, g)
			} else if !errors.Is(err, io.EOF) {
				complain.Warn("refused a connection to the peers' port", "from", socket.RemoteAddr(), "error", err)
			}
			if err != nil || g.Purpose != forRaft {
				drop(l)
			}
		})
	}
}

func (n *Node) servePeer(conn net.Conn, g peer.Greeting) (err error) {
	id, r := n.identity.Load(), n.raft.Load()
	lasting := g.Purpose == forRaft || g.Purpose == forClient || g.Purpose == forPings
	switch {
	case g.Purpose == forReport:
	case r == nil:
		err = errors.New("the node has no cluster yet")
	case g.Cluster != id.Cluster && (lasting || g.Cluster != ""):
		err = errors.New("the node belongs to another cluster")
	case lasting && g.To != string(id.id()):
		err = fmt.Errorf("the node is %s, not %s", id.id(), g.To)
	case g.Purpose == forRaft:
		err = n.machine.problem() // Raft then stands still, and calls would pile up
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

// dial connects to a member, and to no other node at its address.
func (n *Node) dial(to raft.ServerAddress, purpose string, limit time.Duration) (net.Conn, error) {
	ctx, cancel := context.WithTimeout(n.ctx, limit)
	defer cancel()
	g := peer.Greeting{From: n.cfg.Name, Purpose: purpose, Cluster: n.identity.Load().Cluster, To: idAt(to)}
	conn, _, err := peer.Dial[struct{}](ctx, n.cfg.Security, peerAt(to).Addr, g)
	if err != nil {
		return nil, err
	}
	return n.port.keep(conn)
}

// ask makes a connection that ends with the answer to its greeting.
func (n *Node) ask(ctx context.Context, addr string, g peer.Greeting) (Report, error) {
	ctx, cancel := context.WithTimeout(ctx, peer.GreetingTime)
	defer cancel()
	g.From = n.cfg.Name
	return ask(ctx, n.cfg.Security, addr, g)
}

func ask(ctx context.Context, security peer.Security, addr string, g peer.Greeting) (Report, error) {
	conn, report, err := peer.Dial[Report](ctx, security, addr, g)
	if err == nil {
		drop(conn)
	}
	return report, err
}
