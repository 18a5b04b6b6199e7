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
	errNotLeader = errors.New("this node is not the leader")
	errNoHeir    = errors.New("no node can take over: it must be up, have a vote and have caught up; see varve cluster status")
)

const (
	changeTime = 5 * time.Second
	// slack is how many entries a member may seem behind and count as caught up,
	// since what is known of it is a moment old.
	slack = 1000
)

// administer makes the change that a greeting asks for.
func (n *Node) administer(r *raft.Raft, g peer.Greeting) error {
	if !n.reign().own {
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

func named(servers []raft.Server, name string) []raft.Server {
	return slices.DeleteFunc(slices.Clone(servers), func(s raft.Server) bool { return peerAt(s.Address).Name != name })
}

// admit adds a node, with no vote as yet. A node may ask for that itself only in the
// place of a member with its name and address.
func (n *Node) admit(r *raft.Raft, text string, byItself bool) error {
	p, err := peer.Parse(text)
	if err != nil {
		return err
	}
	servers, known := n.servers(), false
	for _, s := range servers {
		other := peerAt(s.Address)
		if known = known || other == p; other != p && (other.Name == p.Name || other.Addr == p.Addr) {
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

// remove refuses a change after which those that answer would be no majority.
func (n *Node) remove(r *raft.Raft, name string) error {
	leaving := named(n.servers(), name)
	if len(leaving) == 0 {
		return fmt.Errorf("no member is named %q; varve cluster status lists them", name)
	}
	voters, up := 0, 0
	for _, s := range n.servers() {
		if s.Suffrage == raft.Voter && !slices.Contains(leaving, s) {
			if voters++; s.Address == n.port.address || n.appliedAt(s.Address) > 0 {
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

func (n *Node) transfer(r *raft.Raft, name string) error {
	heirs := n.servers()
	if name == n.cfg.Name {
		return nil
	} else if name != "" {
		if heirs = named(heirs, name); len(heirs) == 0 {
			return fmt.Errorf("no member is named %q; varve cluster status lists them", name)
		}
	}
	for deadline := time.Now().Add(patience); ; { // a new leader is yet to hear from the others
		err := n.handOver(r, heirs, max(n.machine.applied.Load(), slack)-slack, changeTime)
		if !errors.Is(err, errNoHeir) || time.Now().After(deadline) || !pause(n.ctx, electionTime/10) {
			return err
		}
	}
}

// handOver gives the leadership to the voter among heirs that has applied most, if
// that is beyond an index. Raft's own choice may be down, and no write is taken
// while it tries.
func (n *Node) handOver(r *raft.Raft, heirs []raft.Server, beyond uint64, limit time.Duration) error {
	var heir raft.Server
	for _, s := range heirs {
		if applied := n.appliedAt(s.Address); s.Suffrage == raft.Voter && applied > beyond {
			heir, beyond = s, applied
		}
	}
	if heir.ID == "" {
		return errNoHeir
	}
	if err := n.await(r.LeadershipTransferToServer(heir.ID, heir.Address), limit); err != nil {
		return fmt.Errorf("%s has not taken over (%w); see varve cluster status, and try again", peerAt(heir.Address).Name, err)
	}
	return nil
}

// tendMembers does what needs no operator.
func (n *Node) tendMembers(r *raft.Raft) {
	var earlier uint64 // how far this node had come at the last look
	for said := ""; pause(n.ctx, electionTime/2); earlier = n.machine.applied.Load() {
		var err error
		switch now := n.reign(); {
		case now.own && n.machine.problem() != nil:
			err = n.handOver(r, n.servers(), n.machine.applied.Load(), changeTime)
		case now.own:
			err = n.promote(r, earlier)
		case now.leader == "" && len(n.servers()) == 0:
			err = n.rejoin()
		}
		if err != nil && err.Error() != said && n.ctx.Err() == nil {
			said = err.Error()
			n.cfg.Logger.Warn("waiting to change the members or the leader", "error", err)
		}
	}
}

// promote gives a vote to the members that have caught up, each in the place of any
// earlier instance of itself.
func (n *Node) promote(r *raft.Raft, earlier uint64) error {
	n.membersMu.Lock()
	defer n.membersMu.Unlock()
	servers := n.servers()
	for _, s := range servers {
		if applied := n.appliedAt(s.Address); s.Suffrage == raft.Voter || applied == 0 || applied+slack < earlier {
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

// rejoin asks the leader to admit this node, which has never heard from one.
func (n *Node) rejoin() error {
	id := n.identity.Load()
	var peers peer.List
	if err := peers.Set(id.Peers); err != nil {
		return err
	}
	for _, a := range n.canvass(n.ctx, peers) {
		if a.err == nil && a.Cluster == id.Cluster && a.LeaderAddr != "" {
			_, err := n.ask(n.ctx, a.LeaderAddr, peer.Greeting{Purpose: forRejoin, Cluster: id.Cluster, Arg: id.Name + "=" + id.Addr})
			return err
		}
	}
	return nil
}
