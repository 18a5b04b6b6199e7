package cluster

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/hashicorp/raft"

	"github.com/varve/varve/internal/cluster/peer"
	"github.com/varve/varve/lsm"
)

const identityVersion = 1

var identityKey = []byte("i") // in the store of the log

// An identity says who a node is. A value is never changed once it has been published;
// saveIdentity replaces it.
//
// A node that has lost its disk has forgotten its votes and the entries that it
// acknowledged, so it must not pass for the node that it was. It gets a new Instance,
// which is part of its Raft id, and votes only after it has been admitted again and has
// caught up.
type identity struct {
	Version  int    `json:"version"`
	Name     string `json:"name"`
	Addr     string `json:"addr"`
	Instance string `json:"instance"`
	Peers    string `json:"peers"`             // as at its first start
	Seeded   bool   `json:"seeded,omitempty"`  // its data is what a new cluster starts from
	Cluster  string `json:"cluster,omitempty"` // empty until it has one
}

func randomID() string { return strings.ToLower(rand.Text()[:12]) }

func (i *identity) id() raft.ServerID { return raft.ServerID(i.Name + "/" + i.Instance) }

// address returns NAME/INSTANCE@HOST:PORT. It includes the id because the address is all
// that Raft gives its dialer.
func (i *identity) address() raft.ServerAddress {
	return raft.ServerAddress(string(i.id()) + "@" + i.Addr)
}

// idAt returns the id in a Raft address.
func idAt(a raft.ServerAddress) string {
	id, _, _ := strings.Cut(string(a), "@")
	return id
}

// peerAt returns the name and the network address in a Raft address.
func peerAt(a raft.ServerAddress) peer.Peer {
	id, addr, _ := strings.Cut(string(a), "@")
	name, _, _ := strings.Cut(id, "/")
	return peer.Peer{Name: name, Addr: addr}
}

// loadIdentity reads the node's identity, or creates one, and checks it against the
// flags.
func (n *Node) loadIdentity() (*identity, error) {
	cfg := &n.cfg
	id := &identity{Version: identityVersion, Instance: randomID()}
	stored, err := n.log.DB.Get(identityKey)
	if err == nil {
		err = json.Unmarshal(stored, id)
	}
	self, listed := cfg.Peers.Find(cfg.Name)
	switch {
	case id.Version > identityVersion:
		return nil, lsm.ErrNewerFormat
	case err != nil && !errors.Is(err, lsm.ErrNotFound):
		return nil, err
	case id.Cluster == "" && !listed:
		return nil, errors.New("this node has no cluster yet, so it needs --peers")
	case id.Cluster == "":
		// The node has promised nothing yet, so a mistake in the flags can be corrected.
		if id.Name != self.Name || id.Addr != self.Addr || id.Peers != cfg.Peers.String() {
			id.Name = self.Name
			id.Addr = self.Addr
			id.Peers = cfg.Peers.String()
			id.Instance = randomID()
		}
		return id, n.saveIdentity(*id, nil)
	case id.Name != cfg.Name:
		return nil, fmt.Errorf("%s belongs to node %q, not %q; check --node and --db", cfg.Dir, id.Name, cfg.Name)
	case listed && id.Addr != self.Addr:
		return nil, fmt.Errorf("node %s is known to its cluster at %s, not %s; are these another cluster's --peers? To move a node, replace it", id.Name, id.Addr, self.Addr)
	}
	n.identity.Store(id)
	return id, cfg.Security.Allow(id.Addr)
}

// saveIdentity commits id and then publishes it. If write is not nil it makes the
// commit, and may add to the batch.
func (n *Node) saveIdentity(id identity, write func(*lsm.Batch) error) error {
	stored, err := json.Marshal(id)
	if err != nil {
		return err
	}
	var b lsm.Batch
	b.Put(identityKey, stored)
	if write == nil {
		write = n.log.DB.Write
	}
	if err = write(&b); err == nil {
		n.identity.Store(&id)
	}
	return err
}

// checkPeers refuses to start a member with the peers of another cluster.
func (n *Node) checkPeers(ctx context.Context, id *identity) error {
	if id.Cluster == "" {
		return nil
	}
	known, err := n.knownPeers(id)
	if err != nil {
		return err
	}
	var ours bool
	var foreign error
	for _, a := range n.askPeers(ctx, n.cfg.Peers) {
		switch {
		case a.err == nil && a.Cluster == id.Cluster:
			ours = true
		case a.err == nil && a.Cluster != "":
			foreign = fmt.Errorf("%v belongs to another cluster than %s does; check --peers and --db", a.peer, n.cfg.Dir)
		case !slices.Contains(known, a.peer) && foreign == nil:
			foreign = fmt.Errorf("%v is not of the cluster that %s belongs to, which began as %s; check --peers and --db", a.peer, n.cfg.Dir, id.Peers)
		}
	}
	// If any peer is in this cluster then the list is this cluster's, even if it is out
	// of date.
	if ours {
		return nil
	}
	return foreign
}

// knownPeers returns the peers that this node remembers as members: those of its first
// start, of its last snapshot and, if those do not cover cfg.Peers, of its log.
func (n *Node) knownPeers(id *identity) (known peer.List, err error) {
	if err := known.Set(id.Peers); err != nil {
		return nil, err
	}
	snapshot, err := n.log.Snapshot()
	if err != nil {
		return nil, err
	}
	for _, m := range snapshot.Members {
		known = append(known, peerAt(m.Address))
	}
	if !slices.ContainsFunc(n.cfg.Peers, func(p peer.Peer) bool { return !slices.Contains(known, p) }) {
		return known, nil // There is no need to read the log.
	}
	last, err := n.log.LastIndex()
	for i := snapshot.Index + 1; i <= last && err == nil; i++ {
		var e raft.Log
		if err = n.log.GetLog(i, &e); err == nil && e.Type == raft.LogConfiguration {
			for _, s := range raft.DecodeConfiguration(e.Data).Servers {
				known = append(known, peerAt(s.Address))
			}
		}
	}
	return known, err
}
