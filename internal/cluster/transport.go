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

// A stream adapts the node's port to raft.StreamLayer. It is also its own net.Addr.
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

// A transport is Raft's network transport, with the methods below replaced.
type transport struct {
	*raft.NetworkTransport
	node *Node
}

func (n *Node) newTransport(logger hclog.Logger) transport {
	t := raft.NewNetworkTransportWithConfig(&raft.NetworkTransportConfig{
		Stream: stream{n}, Logger: logger, MaxPool: 3, Timeout: 5 * time.Second, MsgpackUseNewTimeFormat: true,
		MaxRPCsInFlight: 1, // Pipelining can deadlock, and only one entry is in flight anyway.
	})
	t.TimeoutScale = 4 << 20 // the bytes of a snapshot that must get through in each timeout
	return transport{t, n}
}

// SetHeartbeatHandler disables Raft's fast path for heartbeats, so that they go through
// its main loop. On the fast path, a heartbeat can change the term while a deposed
// leader is still running, which then writes entries in the new term.
func (transport) SetHeartbeatHandler(func(raft.RPC)) {}

// AppendEntries holds back a failure until the member is reachable again. Raft backs off
// further after each failure, up to ten seconds, and would leave a member that has
// returned idle for that long.
func (t transport) AppendEntries(id raft.ServerID, to raft.ServerAddress, args *raft.AppendEntriesRequest, resp *raft.AppendEntriesResponse) error {
	limitAppend(args)
	err := t.NetworkTransport.AppendEntries(id, to, args, resp)
	heartbeat := args.PrevLogEntry == 0 && len(args.Entries) == 0
	if err != nil && !heartbeat {
		t.node.awaitMember(to, args.Term)
	}
	return err
}

// limitAppend shortens a call so that it arrives within the timeout. It also caps the
// commit index at the last entry sent, since a follower may hold stale entries beyond
// that one, and would apply them.
func limitAppend(args *raft.AppendEntriesRequest) {
	const callBytes = 4 << 20
	bytes := 0
	for i, e := range args.Entries {
		bytes += len(e.Data)
		if i > 0 && bytes > callBytes {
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
	release := t.node.holdLog()
	err := t.node.withCheckpoint(func(data io.Reader, size int64) error {
		t.node.cfg.Logger.Info("sending a snapshot", "to", peerAt(to).Name, "bytes", size)
		args.Size = size
		return t.NetworkTransport.InstallSnapshot(id, to, args, resp, data)
	})
	release(err == nil && resp.Success)
	return err
}

// awaitMember returns true once a member answers. It returns false once this node no
// longer leads in the term, or the member has been removed.
func (n *Node) awaitMember(to raft.ServerAddress, term uint64) bool {
	for {
		if conn, err := n.dial(to, forPings, peer.GreetingTime); err == nil {
			closeQuietly(conn)
			return true
		}
		if now := n.leadership(); !now.own || now.term != term {
			return false
		}
		if !sleep(n.ctx, pollTime) {
			return false
		}
		if !slices.ContainsFunc(n.servers(), func(s raft.Server) bool { return s.Address == to }) {
			return false
		}
	}
}
