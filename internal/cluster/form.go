package cluster

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"

	"github.com/varve/varve/internal/cluster/peer"
	"github.com/varve/varve/internal/cluster/raftlog"
	"github.com/varve/varve/lsm"
)

// firstIndex is the index of the snapshot with which a cluster begins. The log has
// nothing before it, so every other member starts by receiving the founder's data.
const firstIndex = 2

// A peerReport is a peer's report, or the error from asking for it.
type peerReport struct {
	peer peer.Peer
	Report
	err error
}

// askPeers asks all the peers but this node for their reports, concurrently.
func (n *Node) askPeers(ctx context.Context, peers peer.List) []peerReport {
	peers = slices.DeleteFunc(slices.Clone(peers), func(p peer.Peer) bool { return p.Name == n.cfg.Name })
	return askPeers(ctx, n.cfg.Security, n.cfg.Name, peers)
}

func askPeers(ctx context.Context, security peer.Security, from string, peers peer.List) []peerReport {
	ctx, cancel := context.WithTimeout(ctx, peer.GreetingTime/2)
	defer cancel()
	answers := make([]peerReport, len(peers))
	var wg sync.WaitGroup
	for i, p := range peers {
		wg.Go(func() {
			r, err := ask(ctx, security, p.Addr, peer.Greeting{From: from, Purpose: forReport})
			answers[i] = peerReport{p, r, err}
		})
	}
	wg.Wait()
	return answers
}

// form returns once the node has a cluster. It joins the cluster of any peer that has
// one, and otherwise waits for a new one to be bootstrapped.
//
// Bootstrapping requires every peer to answer, and to have no cluster. A majority is not
// enough: it could be two nodes that have lost their disks, or could lack the node with
// the seed.
func (n *Node) form() error {
	var lastLogged string
	for n.identity.Load().Cluster == "" {
		waiting, err := n.tryToForm(*n.identity.Load(), n.askPeers(n.ctx, n.cfg.Peers))
		if err != nil || waiting == "" {
			return err
		}
		if waiting != lastLogged {
			n.cfg.Logger.Info("waiting for the cluster to form", "for", waiting)
		}
		lastLogged = waiting
		if !sleep(n.ctx, pollTime) {
			return n.ctx.Err()
		}
	}
	return nil
}

// tryToForm joins or bootstraps a cluster if the answers allow it, and otherwise says
// what it is waiting for. All nodes choose the same founder: the one with a seed or, if
// none has one, the one whose name sorts first.
func (n *Node) tryToForm(id identity, answers []peerReport) (waiting string, err error) {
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
	return "", n.bootstrap(id, answers)
}

// bootstrap founds a cluster in which all the peers vote. The cluster's id, its first
// term and its first snapshot are saved in one commit, so a crash leaves all or none.
func (n *Node) bootstrap(id identity, others []peerReport) error {
	start := raftlog.Snapshot{Index: firstIndex, Applied: firstIndex, Term: 1, MembersIndex: firstIndex}
	for _, a := range append(others, peerReport{Report: Report{identity: id}}) {
		start.Members = append(start.Members, raftlog.Member{ID: a.id(), Address: a.address(), Voter: true})
	}
	if err := n.machine.markBootstrapped(); err != nil {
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
		return fmt.Errorf("--seed %s: %v", n.cfg.Seed, err) //nolint:errorlint // A wrapped error would be reported as a fault of --db.
	}
	id.Seeded = true
	return n.saveIdentity(id, nil)
}

// checkData refuses data that is older than the last snapshot, since the log can no
// longer bring it up to date.
func (n *Node) checkData() error {
	snapshot, err := n.log.Snapshot()
	if err == nil && n.machine.applied.Load() < snapshot.Applied {
		err = errNoData(n.cfg.Dir)
	}
	return err
}
