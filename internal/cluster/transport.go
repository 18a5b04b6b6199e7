package cluster

import (
	"io"
	"net"
	"slices"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/raft"

	"github.com/varve/varve/internal/peer"
)

// A stream is a port, as Raft's transport wants it.
type stream struct{ *Node }

func (s stream) Accept() (net.Conn, error) {
	select {
	case conn := <-s.port.raft:
		return conn, nil
	case <-s.ctx.Done():
		return nil, net.ErrClosed
	}
}

func (s stream) Dial(to raft.ServerAddress, _ time.Duration) (net.Conn, error) {
	return s.dial(to, forRaft, peer.GreetingTime)
}

func (stream) Close() error     { return nil }
func (s stream) Addr() net.Addr { return s }
func (stream) Network() string  { return "varve" }
func (s stream) String() string { return string(s.port.address) }

// A transport is Raft's own, but for two things.
type transport struct {
	*raft.NetworkTransport
	node *Node
}

func (n *Node) newTransport(logger hclog.Logger) transport {
	t := raft.NewNetworkTransportWithConfig(&raft.NetworkTransportConfig{
		Stream: stream{n}, Logger: logger, MaxPool: 3, Timeout: 5 * time.Second, MsgpackUseNewTimeFormat: true,
	})
	t.TimeoutScale = 4 << 20 // the bytes of a snapshot that must get through in each timeout
	return transport{t, n}
}

// AppendEntries fails only when the member is back. Raft waits longer after each
// failure, up to ten seconds, and would leave a member that returns idle for as long.
func (t transport) AppendEntries(id raft.ServerID, to raft.ServerAddress, args *raft.AppendEntriesRequest, resp *raft.AppendEntriesResponse) error {
	err := t.NetworkTransport.AppendEntries(id, to, args, resp)
	if heartbeat := args.PrevLogEntry == 0 && len(args.Entries) == 0; err != nil && !heartbeat {
		t.node.awaitMember(to, args.Term)
	}
	return err
}

// InstallSnapshot sends the data as it is now, which is no older than the snapshot.
func (t transport) InstallSnapshot(id raft.ServerID, to raft.ServerAddress, args *raft.InstallSnapshotRequest, resp *raft.InstallSnapshotResponse, _ io.Reader) error {
	if !t.node.awaitMember(to, args.Term) {
		return raft.ErrNotLeader
	}
	defer t.node.keepLog()()
	return t.node.withCheckpoint(func(data io.Reader, size int64) error {
		t.node.cfg.Logger.Info("sending a snapshot", "to", peerAt(to).Name, "bytes", size)
		args.Size = size
		return t.NetworkTransport.InstallSnapshot(id, to, args, resp, data)
	})
}

// awaitMember returns true once a member answers, or false once it is no longer
// this node's to lead in a term.
func (n *Node) awaitMember(to raft.ServerAddress, term uint64) bool {
	for {
		if conn, err := n.dial(to, forPings, peer.GreetingTime); err == nil {
			drop(conn)
			return true
		}
		if r := n.reign(); !r.own || r.term != term || !pause(n.ctx, 100*time.Millisecond) ||
			!slices.ContainsFunc(n.servers(), func(s raft.Server) bool { return s.Address == to }) {
			return false
		}
	}
}
