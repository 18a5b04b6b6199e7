// Package cluster replicates a server's commands with hashicorp/raft.
//
// A member has two stores. One holds Raft's log, and syncs every commit. The other
// holds the data and, in the same commits, the index and time of the last entry
// applied; it need not sync, since the log can bring it up to date.
//
// Only the leader answers, apart from stale reads: the others forward. It has one
// entry in flight at a time, which holds all the requests that came meanwhile, and
// it answers a write only after applying it.
package cluster

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"path/filepath"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/raft"

	"github.com/varve/varve/internal/cluster/peer"
	"github.com/varve/varve/internal/cluster/raftlog"
	"github.com/varve/varve/internal/server/commands"
	"github.com/varve/varve/lsm"
	"github.com/varve/varve/vfs"
)

// Config describes a node.
type Config struct {
	Dir, Name   string
	Peers       peer.List // may be empty after the first start
	Listen      string    // if not the node's own address among the peers
	Seed        string    // a single store that a new cluster starts from, or empty
	Security    peer.Security
	MemoryBytes int64
	Logger      *slog.Logger
	// Fail hears of a reason, found after Open, why the node cannot take part.
	Fail func(error)

	// These are for tests, and may be zero.
	FS         vfs.FS
	Clock      func() time.Time
	LogEntries uint64 // between snapshots
}

const (
	// A follower stands for election after one to two of these without a heartbeat.
	electionTime = 500 * time.Millisecond
	// patience is how long a request waits for a leader. It allows for an election,
	// and is less than the three seconds after which many clients send again.
	patience = 2 * time.Second
	// MaxCommandBytes keeps an entry from holding up all the others for long.
	MaxCommandBytes = 32 << 20
	// maxEntriesPerCall keeps a call, at worst, within one commit of the log.
	maxEntriesPerCall = 12
)

// A Node is a member of a cluster, or one that waits to be. It is a commands.Backend.
type Node struct {
	cfg     Config
	log     raftlog.Store
	machine *machine

	identity atomic.Pointer[identity]
	raft     atomic.Pointer[raft.Raft] // nil until it has a cluster
	port     *port

	proposer  proposer
	confirmer confirmer
	// leaderApplied is the last that a leader has told this node of itself.
	leaderApplied atomic.Uint64
	catchingUp    atomic.Int32 // snapshots on their way from here
	snapshotMu    sync.Mutex   // one that is taken may race with one that arrives
	membersMu     sync.Mutex   // held to change them

	ctx    context.Context // ends with Close
	cancel context.CancelFunc
	tasks  sync.WaitGroup
}

// Open starts a node. Its requests fail until the cluster has formed.
func Open(ctx context.Context, cfg Config) (_ *Node, err error) {
	if cfg.Clock == nil {
		cfg.Clock = time.Now
	}
	cfg.FS, cfg.LogEntries = cmp.Or(cfg.FS, vfs.Disk()), cmp.Or(cfg.LogEntries, 50_000)
	n := &Node{cfg: cfg}
	n.ctx, n.cancel = context.WithCancel(context.Background())
	n.proposer.wake, n.confirmer.wake = make(chan struct{}, 1), make(chan struct{}, 1)
	if err := n.open(ctx); err != nil {
		return nil, errors.Join(err, n.Close())
	}
	n.tasks.Go(n.acceptPeers)
	n.tasks.Go(func() {
		if err := n.takePart(); err != nil && n.ctx.Err() == nil {
			cfg.Fail(err)
		}
	})
	return n, nil
}

func (n *Node) open(ctx context.Context) (err error) {
	cfg := &n.cfg
	if err := cfg.check(); err != nil {
		return err
	}
	logBytes := max(cfg.MemoryBytes/8, 4<<20)
	n.log.Life, n.log.Logger = n.ctx, cfg.Logger
	if err := cfg.makeSubdir(filepath.Join(cfg.Dir, logDir)); err != nil {
		return err
	}
	n.log.DB, err = lsm.Open(filepath.Join(cfg.Dir, logDir), &lsm.Options{
		MemoryBudget: logBytes, Compression: lsm.CompressionNone, Logger: cfg.Logger, FS: cfg.FS, PlainLogWrites: true,
	})
	if err != nil {
		return err
	}
	id, err := n.loadIdentity()
	if err != nil {
		return err
	}
	if err := n.checkPeers(ctx, id); err != nil {
		return err
	}
	if n.machine, err = openMachine(n.ctx, cfg, max(cfg.MemoryBytes-logBytes, 4<<20), id.Cluster == "" && !id.Seeded); err != nil {
		return err
	}
	if err := n.checkData(); err != nil {
		return err
	}
	if n.port, err = listen(cmp.Or(cfg.Listen, id.Addr), id.address()); err != nil {
		return err
	}
	cfg.Logger.Info("listening for peers", "addr", n.port.listener.Addr().String())
	return n.seed(ctx)
}

func (cfg *Config) check() error {
	member := IsMember(cfg.FS, cfg.Dir)
	if len(cfg.Peers) == 0 && !member {
		return errors.New("a new node needs every node's address, its own too; pass --peers NAME=HOST:PORT,... or set VARVE_PEERS")
	}
	if _, listed := cfg.Peers.Find(cfg.Name); !listed && len(cfg.Peers) > 0 {
		return fmt.Errorf("--node %s is not among the peers, which are %s; they must list every node", cfg.Name, cfg.Peers.String())
	}
	if !member && isSingleStore(cfg.FS, cfg.Dir) {
		return fmt.Errorf("%s holds a single store; to start a cluster from it, give --db a new directory and pass --seed %[1]s", cfg.Dir)
	}
	if cfg.Seed != "" && !member && !isSingleStore(cfg.FS, cfg.Seed) {
		return fmt.Errorf("--seed: %s holds no single store; check the path, or if it is a member's, take one with varve backup", cfg.Seed)
	}
	for _, p := range cfg.Peers {
		if err := cfg.Security.Allow(p.Addr); err != nil {
			return err
		}
	}
	if cfg.Listen != "" {
		return cfg.Security.Allow(cfg.Listen)
	}
	return nil
}

// takePart returns when the node closes.
func (n *Node) takePart() error {
	if err := n.form(); err != nil {
		return err
	}
	logger := newRaftLogger(n.cfg.Logger)
	config := raft.DefaultConfig()
	config.LocalID, config.Logger = n.identity.Load().id(), logger
	config.HeartbeatTimeout, config.ElectionTimeout, config.LeaderLeaseTimeout = electionTime, electionTime, electionTime
	config.MaxAppendEntries, config.NoSnapshotRestoreOnStart, config.ShutdownOnRemove = maxEntriesPerCall, true, false
	config.SnapshotThreshold, config.TrailingLogs = 1<<62, n.cfg.LogEntries // trimLog decides
	r, err := raft.NewRaft(config, n.machine, n.log, n.log, snapshots{n}, n.newTransport(logger))
	if err != nil {
		return fmt.Errorf("starting Raft: %w", err)
	}
	n.raft.Store(r)
	var loops sync.WaitGroup
	loops.Go(func() { n.propose(r) })
	loops.Go(func() { n.confirm(r) })
	loops.Go(func() { n.trimLog(r) })
	loops.Go(func() { n.tendMembers(r) })
	<-n.ctx.Done()
	err = r.Shutdown().Error()
	loops.Wait()
	return err
}

// Close hands on the leadership, if the node has it, and stops.
func (n *Node) Close() error {
	if r := n.raft.Load(); r != nil && r.State() == raft.Leader {
		_ = n.handOver(r, n.servers(), 0, electionTime*2) // or else there is an election
	}
	n.cancel()
	n.port.close()
	n.tasks.Wait()
	return errors.Join(n.machine.close(), n.log.DB.Close())
}

// await is f.Error, which Raft leaves waiting for ever at some shutdowns. A limit
// of zero is none.
func (n *Node) await(f raft.Future, limit time.Duration) error {
	done := make(chan error, 1)
	go func() { done <- f.Error() }()
	var late <-chan time.Time
	if limit > 0 {
		late = time.After(limit)
	}
	select {
	case err := <-done:
		return err
	case <-late:
		return context.DeadlineExceeded
	case <-n.ctx.Done():
		return raft.ErrRaftShutdown
	}
}

// pause returns false if ctx ends first.
func pause(ctx context.Context, d time.Duration) bool {
	select {
	case <-time.After(d):
		return true
	case <-ctx.Done():
		return false
	}
}

// A reign is a leader and its term. The zero reign is none that is known.
type reign struct {
	leader raft.ServerAddress
	term   uint64
	own    bool
}

func (n *Node) reign() reign {
	r := n.raft.Load()
	if r == nil {
		return reign{}
	}
	term := r.CurrentTerm()
	leader, id := r.LeaderWithID()
	own := r.State() == raft.Leader
	if leader == "" || term != r.CurrentTerm() || own != (id == n.identity.Load().id()) {
		return reign{}
	}
	return reign{leader, term, own}
}

// Status is for INFO, the metrics and the health check.
func (n *Node) Status() commands.Status {
	s := n.machine.data.Load().store.Status()
	s.Problem, s.Cluster = cmp.Or(n.machine.problem(), s.Problem, n.log.DB.Stats().Degraded), new(n.clusterStatus())
	if s.Problem == nil && s.Cluster.Leader == "" {
		s.Problem = errors.New("this node knows of no leader")
	}
	return s
}

func (n *Node) clusterStatus() commands.ClusterStatus {
	s := commands.ClusterStatus{Node: n.cfg.Name, Role: "forming", Applied: n.machine.applied.Load()}
	if r := n.raft.Load(); r != nil {
		s.Role, s.Term = map[raft.RaftState]string{raft.Leader: "leader", raft.Candidate: "candidate"}[r.State()], r.CurrentTerm()
		s.Role, s.Leader = cmp.Or(s.Role, "follower"), peerAt(n.reign().leader).Name
		s.Lag = max(n.leaderApplied.Load(), s.Applied) - s.Applied
	}
	return s
}

// EstimateKeys looks at this node's copy.
func (n *Node) EstimateKeys() (int64, error) {
	e, err := n.machine.data.Load().db.Estimate(lsm.Prefix([]byte(ClientPrefix)))
	return e.Keys, err
}

// Backup copies this node's data, once that has all the writes that have been
// acknowledged or, if the leader cannot be asked, as it is.
func (n *Node) Backup(ctx context.Context, dir string) error {
	if leader := n.reign().leader; leader != "" {
		if r, err := n.ask(ctx, peerAt(leader).Addr, peer.Greeting{Purpose: forReport}); err == nil {
			for deadline := time.Now().Add(patience); n.machine.applied.Load() < r.Applied && time.Now().Before(deadline); {
				if !pause(ctx, 10*time.Millisecond) {
					return ctx.Err()
				}
			}
		}
	}
	return Backup(ctx, n.machine.data.Load().db, n.cfg.FS, dir)
}
