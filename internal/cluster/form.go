package cluster

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/varve/varve/internal/cluster/peer"
	"github.com/varve/varve/internal/cluster/raftlog"
	"github.com/varve/varve/lsm"
)

// firstIndex is that of the snapshot with which a cluster begins. Since the log has
// nothing before it, every other member starts by taking the founder's data.
const firstIndex = 2

// An answer is what a peer says of itself, or why it does not.
type answer struct {
	peer peer.Peer
	Report
	err error
}

// canvass asks the peers, other than this node, side by side.
func (n *Node) canvass(ctx context.Context, peers peer.List) []answer {
	peers = slices.DeleteFunc(slices.Clone(peers), func(p peer.Peer) bool { return p.Name == n.cfg.Name })
	return canvass(ctx, n.cfg.Security, n.cfg.Name, peers)
}

func canvass(ctx context.Context, security peer.Security, from string, peers peer.List) []answer {
	ctx, cancel := context.WithTimeout(ctx, peer.GreetingTime/2)
	defer cancel()
	answers := make([]answer, len(peers))
	var wg sync.WaitGroup
	for i, p := range peers {
		wg.Go(func() {
			r, err := ask(ctx, security, p.Addr, peer.Greeting{From: from, Purpose: forReport})
			answers[i] = answer{p, r, err}
		})
	}
	wg.Wait()
	return answers
}

// form returns once the node has a cluster: that of any peer, or a new one.
//
// A new one needs every peer to be there and to have none. A majority would not do:
// it could be two nodes that have lost their disks, or lack the one with the seed.
func (n *Node) form() error {
	for said := ""; n.identity.Load().Cluster == ""; {
		waiting, err := n.tryToForm(*n.identity.Load(), n.canvass(n.ctx, n.cfg.Peers))
		if err != nil || waiting == "" {
			return err
		}
		if waiting != said {
			n.cfg.Logger.Info("waiting for the cluster to form", "for", waiting)
		}
		if said = waiting; !pause(n.ctx, 100*time.Millisecond) {
			return n.ctx.Err()
		}
	}
	return nil
}

func (n *Node) tryToForm(id identity, answers []answer) (waiting string, err error) {
	founder := &id
	for _, a := range answers {
		switch {
		case a.err != nil:
			waiting += fmt.Sprintf("%s (%v) ", a.peer.Name, a.err)
		case a.Name != a.peer.Name:
			return "", fmt.Errorf("--peers has %v, but the node there is %q", a.peer, a.Name)
		case a.Cluster != "" && id.Seeded:
			return "", fmt.Errorf("%v already has a cluster, and only a new one takes a --seed; empty %s to join without it", a.peer, n.cfg.Dir)
		case a.Cluster != "" && id.Cluster != "" && a.Cluster != id.Cluster:
			return "", errors.New("--peers lists the nodes of more than one cluster")
		case a.Cluster != "":
			id.Cluster = a.Cluster
		case a.Peers != id.Peers:
			waiting += fmt.Sprintf("%s (its --peers differ: %s) ", a.Name, a.Peers)
		case a.Seeded && founder.Seeded:
			return "", fmt.Errorf("both %s and %s have a --seed; empty the directory of one, and start it without", a.Name, founder.Name)
		case a.Seeded || !founder.Seeded && a.Name < founder.Name:
			founder = &a.identity
		}
	}
	switch {
	case id.Cluster != "":
		n.cfg.Logger.Info("found the cluster", "cluster", id.Cluster)
		return "", n.saveIdentity(id, nil)
	case waiting != "":
		return waiting, nil
	case founder != &id:
		return founder.Name + " to found it", nil
	}
	return "", n.found(id, answers)
}

func (n *Node) found(id identity, others []answer) error {
	start := raftlog.Snapshot{Index: firstIndex, Applied: firstIndex, Term: 1, MembersIndex: firstIndex}
	for _, a := range append(others, answer{Report: Report{identity: id}}) {
		start.Members = append(start.Members, raftlog.Member{ID: a.id(), Address: a.address(), Voter: true})
	}
	if err := n.machine.begin(); err != nil {
		return err
	}
	id.Cluster = randomID()
	n.cfg.Logger.Info("founding a cluster", "cluster", id.Cluster)
	return n.saveIdentity(id, func(b *lsm.Batch) error {
		raftlog.SetFirstTerm(b)
		return n.log.SaveSnapshot(start, b)
	})
}

// seed loads the data that a new cluster is to start from, once.
func (n *Node) seed(ctx context.Context) error {
	id := *n.identity.Load()
	if n.cfg.Seed == "" || id.Seeded {
		return nil
	}
	if id.Cluster != "" {
		return errors.New("this node already has a cluster, and only a new one takes a --seed")
	}
	from, err := lsm.Open(n.cfg.Seed, &lsm.Options{ReadOnly: true, MemoryBudget: 32 << 20, FS: n.cfg.FS, Logger: n.cfg.Logger})
	if err == nil {
		n.cfg.Logger.Info("loading the seed", "from", n.cfg.Seed)
		err = errors.Join(copyKeys(ctx, from, "", n.machine.data.Load().db, ClientPrefix), from.Close())
	}
	if err != nil {
		return fmt.Errorf("--seed %s: %v", n.cfg.Seed, err) //nolint:errorlint // or it would be taken for a fault of --db
	}
	id.Seeded = true
	return n.saveIdentity(id, nil)
}

// checkData refuses data that the log cannot bring up to date.
func (n *Node) checkData() error {
	snapshot, err := n.log.Snapshot()
	if err == nil && n.machine.applied.Load() < snapshot.Applied {
		err = errNoData(n.cfg.Dir)
	}
	return err
}
