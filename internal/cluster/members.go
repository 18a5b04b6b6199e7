package cluster

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/hashicorp/raft"

	"github.com/varve/varve/internal/cluster/peer"
)

var (
	errNotLeader   = errors.New("this node is not the leader")
	errNoSuccessor = errors.New("no node can take over: it must be up, have a vote and have caught up; see varve cluster status")
)

const (
	// changeTime is how long a change of membership or of leader may take.
	changeTime = 5 * time.Second
	// catchUpSlack is how many entries a member may seem to be behind and still count as
	// caught up, since its last report is a moment old.
	catchUpSlack = 1000
)

// administer makes the change that a greeting asks for.
func (n *Node) administer(r *raft.Raft, g peer.Greeting) error {
	if !n.leadership().own {
		return errNotLeader
	}
	n.membersMu.Lock()
	defer n.membersMu.Unlock()
	switch g.Purpose {
	case forAdding, forRejoin:
		return n.admit(r, g.Arg, g.Purpose == forRejoin)
	case forRemoving:
		return n.remove(r, g.Arg)
	case forTransfer:
		return n.transfer(r, g.Arg)
	}
	return fmt.Errorf("this version of varve does not know %q", g.Purpose)
}

// named returns the servers with a name. There are two while a node that lost its disk
// is replacing its earlier instance.
func named(servers []raft.Server, name string) []raft.Server {
	return slices.DeleteFunc(slices.Clone(servers), func(s raft.Server) bool { return peerAt(s.Address).Name != name })
}

// admit adds a node as a non-voter, which promote makes a voter once it has caught up. A
// node may ask for its own admission only to replace a member with its name and address.
func (n *Node) admit(r *raft.Raft, text string, byItself bool) error {
	p, err := peer.Parse(text)
	if err != nil {
		return err
	}
	servers := n.servers()
	known := false
	for _, s := range servers {
		other := peerAt(s.Address)
		known = known || other == p
		if other != p && (other.Name == p.Name || other.Addr == p.Addr) {
			return fmt.Errorf("%v is a member; remove it first", other)
		}
	}
	if !known && (byItself || len(servers) >= peer.MaxPeers) {
		return fmt.Errorf("%v is not a member; to make it one, run varve cluster add", p)
	}
	report, err := n.ask(n.ctx, p.Addr, peer.Greeting{Purpose: forReport})
	switch {
	case err != nil:
		return fmt.Errorf("the leader cannot reach %s; start it first, with --peers that list the members and itself: %w", p.Name, err)
	case report.Name != p.Name || report.Addr != p.Addr:
		return fmt.Errorf("the node at %s calls itself %s=%s", p.Addr, report.Name, report.Addr)
	case report.Cluster == "":
		return fmt.Errorf("%s has not found this cluster; do its --peers list a member?", p.Name)
	case report.Cluster != n.identity.Load().Cluster:
		return fmt.Errorf("%s belongs to another cluster; empty its directory first", p.Name)
	case slices.ContainsFunc(servers, func(s raft.Server) bool { return s.ID == report.id() }):
		return nil
	}
	n.cfg.Logger.Info("admitting a node", "node", report.id())
	return n.await(r.AddNonvoter(report.id(), report.address(), 0, changeTime), changeTime)
}

// remove removes the members with a name. It refuses if the voters that answer would
// then be no majority, since the cluster could not even undo the change.
func (n *Node) remove(r *raft.Raft, name string) error {
	leaving := named(n.servers(), name)
	if len(leaving) == 0 {
		return fmt.Errorf("no member is named %q; varve cluster status lists them", name)
	}
	voters, up := 0, 0
	for _, s := range n.servers() {
		if s.Suffrage == raft.Voter && !slices.Contains(leaving, s) {
			voters++
			if s.Address == n.port.address || n.appliedAt(s.Address) > 0 {
				up++
			}
		}
	}
	if 2*up <= voters {
		return fmt.Errorf("without %s, %d of %d voters would be up, which is no majority", name, up, voters)
	}
	for _, s := range leaving {
		if err := n.await(r.RemoveServer(s.ID, 0, changeTime), changeTime); err != nil {
			return err
		}
	}
	return nil
}

// transfer gives the leadership to the named node or, if name is empty, to any other.
func (n *Node) transfer(r *raft.Raft, name string) error {
	candidates := n.servers()
	if name == n.cfg.Name {
		return nil
	} else if name != "" {
		candidates = named(candidates, name)
		if len(candidates) == 0 {
			return fmt.Errorf("no member is named %q; varve cluster status lists them", name)
		}
	}
	// A new leader has yet to hear how far the others have come, so this retries.
	deadline := time.Now().Add(leaderWaitTime)
	for {
		err := n.transferToBest(r, candidates, max(n.machine.applied.Load(), catchUpSlack)-catchUpSlack, changeTime)
		if !errors.Is(err, errNoSuccessor) || time.Now().After(deadline) || !sleep(n.ctx, electionTime/10) {
			return err
		}
	}
}

// transferToBest gives the leadership to the voter among candidates that has applied the
// most, if that is more than the index beyond. Raft's own choice might be a node that is
// down, and no write is accepted while a transfer is attempted.
func (n *Node) transferToBest(r *raft.Raft, candidates []raft.Server, beyond uint64, limit time.Duration) error {
	var successor raft.Server
	for _, s := range candidates {
		if applied := n.appliedAt(s.Address); s.Suffrage == raft.Voter && applied > beyond {
			successor = s
			beyond = applied
		}
	}
	if successor.ID == "" {
		return errNoSuccessor
	}
	if err := n.await(r.LeadershipTransferToServer(successor.ID, successor.Address), limit); err != nil {
		return fmt.Errorf("%s has not taken over (%w); see varve cluster status, and try again", peerAt(successor.Address).Name, err)
	}
	return nil
}

// maintainMembers is the goroutine that makes the changes which need no operator. A leader
// that cannot apply entries steps down. A healthy leader promotes the members that have
// caught up. A node that has never heard from a leader asks to be admitted.
func (n *Node) maintainMembers(r *raft.Raft) {
	var earlier uint64 // this node's applied index at the previous check
	var lastLogged string
	for sleep(n.ctx, electionTime/2) {
		var err error
		switch now := n.leadership(); {
		case now.own && n.machine.problem() != nil:
			err = n.transferToBest(r, n.servers(), n.machine.applied.Load(), changeTime)
		case now.own:
			err = n.promote(r, earlier)
		case now.leader == "" && len(n.servers()) == 0:
			err = n.rejoin()
		}
		if err != nil && err.Error() != lastLogged && n.ctx.Err() == nil {
			lastLogged = err.Error()
			n.cfg.Logger.Warn("waiting to change the members or the leader", "error", err)
		}
		earlier = n.machine.applied.Load()
	}
}

// promote makes one change toward giving a vote to a member that has caught up with the
// index earlier. It first removes any earlier instance of that member, and adds the
// voter on a later call.
func (n *Node) promote(r *raft.Raft, earlier uint64) error {
	n.membersMu.Lock()
	defer n.membersMu.Unlock()
	servers := n.servers()
	for _, s := range servers {
		applied := n.appliedAt(s.Address)
		caughtUp := applied > 0 && applied+catchUpSlack >= earlier
		if s.Suffrage == raft.Voter || !caughtUp {
			continue
		}
		for _, old := range named(servers, peerAt(s.Address).Name) {
			if old.ID != s.ID {
				return n.await(r.RemoveServer(old.ID, 0, changeTime), changeTime)
			}
		}
		return n.await(r.AddVoter(s.ID, s.Address, 0, changeTime), changeTime)
	}
	return nil
}

// rejoin asks the leader to admit this node. It is for a node that has found its cluster
// but has never heard from a leader, as after losing its disk.
func (n *Node) rejoin() error {
	id := n.identity.Load()
	var peers peer.List
	if err := peers.Set(id.Peers); err != nil {
		return err
	}
	for _, a := range n.askPeers(n.ctx, peers) {
		if a.err == nil && a.Cluster == id.Cluster && a.LeaderAddr != "" {
			_, err := n.ask(n.ctx, a.LeaderAddr, peer.Greeting{Purpose: forRejoin, Cluster: id.Cluster, Arg: id.Name + "=" + id.Addr})
			return err
		}
	}
	return nil
}
