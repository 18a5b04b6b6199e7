// Package cluster replicates a server's commands with hashicorp/raft.
//
// A member has two stores. One holds Raft's log, and syncs every commit. The other holds
// the data and, in the same commits, the index and time of the last entry applied. That
// one need not sync, since the log can bring it up to date.
//
// Only the leader answers requests, apart from stale reads; the followers forward theirs
// to it. The leader has one entry in flight at a time, which holds all the requests that
// arrived during the one before. It answers a write only after applying it, and a read
// only after a majority has confirmed that it still leads.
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
	// Fail is called if, after Open has returned, the node finds that it cannot take
	// part.
	Fail func(error)

	// These are for tests, and may be zero.
	FS         vfs.FS
	Clock      func() time.Time
	LogEntries uint64 // between snapshots
}

const (
	// electionTime is Raft's election timeout. A follower stands for election after one
	// to two of these without a heartbeat.
	electionTime = 500 * time.Millisecond
	// leaderWaitTime is how long a request waits for a leader. It allows for an
	// election, and is less than the three seconds after which many clients send again.
	leaderWaitTime = 2 * time.Second
	// MaxCommandBytes bounds a command, so that its entry cannot hold up the others for
	// long.
	MaxCommandBytes = 32 << 20
	// maxEntriesPerCall ensures that the entries of one AppendEntries call fit in one commit
	// of the log, even if all are as large as they can be.
	maxEntriesPerCall = 12

	defaultLogEntries = 50_000
	// minStoreBytes is the least memory budget that either store is given.
	minStoreBytes = 4 << 20
	// pollTime is the pause between attempts to reach a peer that is not ready.
	pollTime = 100 * time.Millisecond
)

// A Node is a member of a cluster, or waits to become one. It is a commands.Backend. It
// owns the two stores, the peers' port and the goroutines in tasks, which Close waits
// for.
//
// membersMu comes before the confirmer's lock. snapshotMu is never held with either.
type Node struct {
	cfg     Config
	log     raftlog.Store
	machine *machine

	identity atomic.Pointer[identity]
	raft     atomic.Pointer[raft.Raft] // nil until it has a cluster
	port     *port

	proposer  proposer
	confirmer confirmer
	// leaderApplied is the applied index that a leader last reported to this node.
	leaderApplied atomic.Uint64
	// catchingUp counts the members that are catching up from a snapshot of this node's.
	catchingUp atomic.Int32
	// snapshotMu orders the saving of a local snapshot and of one from the leader, so that
	// an older one cannot overwrite a newer.
	snapshotMu sync.Mutex
	// membersMu is held across each change of membership, and the checks that allow it.
	membersMu sync.Mutex

	ctx    context.Context // ends with Close
	cancel context.CancelFunc
	tasks  sync.WaitGroup
}

// Open starts a node. Its requests fail until the cluster has formed.
func Open(ctx context.Context, cfg Config) (_ *Node, err error) {
	if cfg.Clock == nil {
		cfg.Clock = time.Now
	}
	cfg.FS = cmp.Or(cfg.FS, vfs.Disk())
	cfg.LogEntries = cmp.Or(cfg.LogEntries, defaultLogEntries)
	n := &Node{cfg: cfg}
	n.ctx, n.cancel = context.WithCancel(context.Background())
	n.proposer.wake = make(chan struct{}, 1)
	n.confirmer.wake = make(chan struct{}, 1)
	if err := n.open(ctx); err != nil {
		return nil, errors.Join(err, n.Close())
	}
	n.tasks.Go(n.acceptPeers)
	n.tasks.Go(func() {
		if err := n.runRaft(); err != nil && n.ctx.Err() == nil {
			cfg.Fail(err)
		}
	})
	return n, nil
}

// open opens the stores and the port. If it fails, Close releases what it had opened.
func (n *Node) open(ctx context.Context) (err error) {
	cfg := &n.cfg
	if err := cfg.check(); err != nil {
		return err
	}
	logBytes := max(cfg.MemoryBytes/8, minStoreBytes)
	n.log.Life = n.ctx
	n.log.Logger = cfg.Logger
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
	fresh := id.Cluster == "" && !id.Seeded
	if n.machine, err = openMachine(n.ctx, cfg, max(cfg.MemoryBytes-logBytes, minStoreBytes), fresh); err != nil {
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

// check refuses flags that contradict each other or the directory, before anything is
// written.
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

// runRaft waits for the node to have a cluster, and then runs Raft until the node
// closes.
func (n *Node) runRaft() error {
	if err := n.form(); err != nil {
		return err
	}
	logger := newRaftLogger(n.cfg.Logger)
	config := raft.DefaultConfig()
	config.LocalID = n.identity.Load().id()
	config.Logger = logger
	config.HeartbeatTimeout = electionTime
	config.ElectionTimeout = electionTime
	config.LeaderLeaseTimeout = electionTime
	config.MaxAppendEntries = maxEntriesPerCall
	config.NoSnapshotRestoreOnStart = true // The data is already on disk.
	config.ShutdownOnRemove = false
	config.SnapshotThreshold = 1 << 62 // compactLog decides when to take a snapshot.
	config.TrailingLogs = n.cfg.LogEntries
	r, err := raft.NewRaft(config, n.machine, n.log, n.log, snapshots{n}, n.newTransport(logger))
	if err != nil {
		return fmt.Errorf("starting Raft: %w", err)
	}
	n.raft.Store(r)
	var loops sync.WaitGroup
	loops.Go(func() { n.propose(r) })
	loops.Go(func() { n.confirm(r) })
	loops.Go(func() { n.compactLog(r) })
	loops.Go(func() { n.maintainMembers(r) })
	<-n.ctx.Done()
	err = r.Shutdown().Error()
	loops.Wait()
	return err
}

// Close transfers the leadership, if the node has it, and stops the node.
func (n *Node) Close() error {
	if r := n.raft.Load(); r != nil && r.State() == raft.Leader {
		_ = n.transferToBest(r, n.servers(), 0, electionTime*2) // If this fails, the others hold an election.
	}
	n.cancel()
	n.port.close()
	n.tasks.Wait()
	return errors.Join(n.machine.close(), n.log.DB.Close())
}

// await returns f.Error, unless the limit passes or the node closes first. Raft never
// completes some futures when it shuts down. A limit of zero means none.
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

// sleep waits for d, and returns false if ctx ends first.
func sleep(ctx context.Context, d time.Duration) bool {
	select {
	case <-time.After(d):
		return true
	case <-ctx.Done():
		return false
	}
}

// A leadership is a leader and its term. The zero value means that no leader is known.
type leadership struct {
	leader raft.ServerAddress
	term   uint64
	own    bool // this node is the leader
}

// leadership returns the current leader and term. Raft reports its term, its leader and
// its state separately, so if they disagree, an election is under way and none is known.
func (n *Node) leadership() leadership {
	r := n.raft.Load()
	if r == nil {
		return leadership{}
	}
	term := r.CurrentTerm()
	leader, id := r.LeaderWithID()
	own := r.State() == raft.Leader
	if leader == "" || term != r.CurrentTerm() || own != (id == n.identity.Load().id()) {
		return leadership{}
	}
	return leadership{leader, term, own}
}

// Status returns the node's state, for INFO, the metrics and the health check.
func (n *Node) Status() commands.Status {
	s := n.machine.data.Load().store.Status()
	s.Problem = cmp.Or(n.machine.problem(), s.Problem, n.log.DB.Stats().Degraded)
	s.Cluster = new(n.clusterStatus())
	if s.Problem == nil && s.Cluster.Leader == "" {
		s.Problem = errors.New("this node knows of no leader")
	}
	return s
}

func (n *Node) clusterStatus() commands.ClusterStatus {
	s := commands.ClusterStatus{Node: n.cfg.Name, Role: "forming", Applied: n.machine.applied.Load()}
	if r := n.raft.Load(); r != nil {
		switch r.State() {
		case raft.Leader:
			s.Role = "leader"
		case raft.Candidate:
			s.Role = "candidate"
		default:
			s.Role = "follower"
		}
		s.Term = r.CurrentTerm()
		s.Leader = peerAt(n.leadership().leader).Name
		s.Lag = max(n.leaderApplied.Load(), s.Applied) - s.Applied
	}
	return s
}

// EstimateKeys estimates the number of keys in this node's copy of the data.
func (n *Node) EstimateKeys() (int64, error) {
	e, err := n.machine.data.Load().db.Estimate(lsm.Prefix([]byte(ClientPrefix)))
	return e.Keys, err
}

// Backup copies this node's data to a single store. It first waits a while for the node
// to apply every write that has been acknowledged. If the leader cannot be asked, or the
// wait runs out, it copies the data as it is.
func (n *Node) Backup(ctx context.Context, dir string) error {
	if err := n.catchUpWithLeader(ctx); err != nil {
		return err
	}
	return Backup(ctx, n.machine.data.Load().db, n.cfg.FS, dir)
}

// catchUpWithLeader waits up to leaderWaitTime for this node to apply all that the leader
// has. It fails only if ctx ends during the wait.
func (n *Node) catchUpWithLeader(ctx context.Context) error {
	leader := n.leadership().leader
	if leader == "" {
		return nil
	}
	var target uint64
	if report, err := n.ask(ctx, peerAt(leader).Addr, peer.Greeting{Purpose: forReport}); err == nil {
		target = report.Applied
	}
	deadline := time.Now().Add(leaderWaitTime)
	for n.machine.applied.Load() < target && time.Now().Before(deadline) {
		if !sleep(ctx, 10*time.Millisecond) {
			return ctx.Err()
		}
	}
	return nil
}
