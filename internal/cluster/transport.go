package cluster

import (
	"io"
	"net"
	"slices"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/raft"

	"github.com/varve/varve/internal/cluster/peer"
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

// A transport is Raft's own, but for the methods below.
type transport struct {
	*raft.NetworkTransport
	node *Node
}

func (n *Node) newTransport(logger hclog.Logger) transport {
	t := raft.NewNetworkTransportWithConfig(&raft.NetworkTransportConfig{
		Stream: stream{n}, Logger: logger, MaxPool: 3, Timeout: 5 * time.Second, MsgpackUseNewTimeFormat: true,
		MaxRPCsInFlight: 1, // no pipeline: it can deadlock, and one entry is in flight anyway
	})
	t.TimeoutScale = 4 << 20 // the bytes of a snapshot that must get through in each timeout
	return transport{t, n}
}

// SetHeartbeatHandler sends heartbeats through Raft's main loop. Beside it, one can
// change the term under a deposed leader, which then writes entries in that term.
func (transport) SetHeartbeatHandler(func(raft.RPC)) {}

// AppendEntries fails only when the member is back. Raft waits longer after each
// failure, up to ten seconds, and would leave a member that returns idle for as long.
func (t transport) AppendEntries(id raft.ServerID, to raft.ServerAddress, args *raft.AppendEntriesRequest, resp *raft.AppendEntriesResponse) error {
	bound(args)
	err := t.NetworkTransport.AppendEntries(id, to, args, resp)
	if heartbeat := args.PrevLogEntry == 0 && len(args.Entries) == 0; err != nil && !heartbeat {
		t.node.awaitMember(to, args.Term)
	}
	return err
}

// bound keeps a call short enough to arrive in time. It also stops the commit index
// at the last entry sent: a follower may hold stale ones beyond, and would apply them.
func bound(args *raft.AppendEntriesRequest) {
	const callBytes = 4 << 20
	bytes := 0
	for i, e := range args.Entries {
		if bytes += len(e.Data); i > 0 && bytes > callBytes {
			args.Entries = args.Entries[:i]
			break
		}
	}
	args.LeaderCommitIndex = min(args.LeaderCommitIndex, args.PrevLogEntry+uint64(len(args.Entries)))
}

// InstallSnapshot sends the data as it is now, which is no older than the snapshot.
func (t transport) InstallSnapshot(id raft.ServerID, to raft.ServerAddress, args *raft.InstallSnapshotRequest, resp *raft.InstallSnapshotResponse, _ io.Reader) error {
	if !t.node.awaitMember(to, args.Term) {
		return raft.ErrNotLeader
	}
	release := t.node.keepLog()
	err := t.node.withCheckpoint(func(data io.Reader, size int64) error {
		t.node.cfg.Logger.Info("sending a snapshot", "to", peerAt(to).Name, "bytes", size)
		args.Size = size
		return t.NetworkTransport.InstallSnapshot(id, to, args, resp, data)
	})
	release(err == nil && resp.Success)
	return err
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
