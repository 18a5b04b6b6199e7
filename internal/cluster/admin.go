package cluster

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/varve/varve/internal/cluster/peer"
)

// A Member is a node of a cluster, and its state.
type Member struct {
	Name  string `json:"name"`
	Addr  string `json:"addr"`
	ID    string `json:"id"`
	Voter bool   `json:"voter"`
	// These are set by Admin.Status.
	Role    string `json:"role,omitempty"`
	Term    uint64 `json:"term"`
	Applied uint64 `json:"applied"`
	Lag     uint64 `json:"lag"`
	Error   string `json:"error,omitempty"`
}

// An Admin inspects and changes a cluster from outside, through the peers' ports.
type Admin struct {
	Peers    peer.List // of which one must answer
	Security peer.Security
}

// bestReport returns the leader's report if it can be had, and otherwise that of the
// node with the latest term.
func (a Admin) bestReport(ctx context.Context) (best Report, err error) {
	var errs []error
	answers := askPeers(ctx, a.Security, "", a.Peers)
	for _, answer := range answers {
		errs = append(errs, answer.err)
		if answer.err != nil {
			continue
		}
		if best.Cluster != "" && answer.Cluster != "" && best.Cluster != answer.Cluster {
			return best, errors.New("--peers lists the nodes of more than one cluster")
		}
		if best.Cluster == "" || answer.Term > best.Term || answer.Term == best.Term && answer.Role == "leader" {
			best = answer.Report
		}
	}
	if best.Name == "" {
		return best, cmp.Or(ctx.Err(), fmt.Errorf("no node answers:\n%w", errors.Join(errs...)))
	}
	if best.LeaderAddr != "" && best.Role != "leader" {
		if a := askPeers(ctx, a.Security, "", peer.List{{Addr: best.LeaderAddr}})[0]; a.err == nil {
			return a.Report, nil
		}
	}
	return best, nil
}

// Status returns the members, sorted by name.
func (a Admin) Status(ctx context.Context) ([]Member, error) {
	report, err := a.bestReport(ctx)
	if err != nil {
		return nil, err
	}
	members := report.Members
	if len(members) == 0 { // The cluster has not formed yet.
		for _, p := range a.Peers {
			members = append(members, Member{Name: p.Name, Addr: p.Addr})
		}
	}
	slices.SortFunc(members, func(a, b Member) int { return strings.Compare(a.Name, b.Name) })
	var peers peer.List
	for _, m := range members {
		peers = append(peers, peer.Peer{Name: m.Name, Addr: m.Addr})
	}
	for i, answer := range askPeers(ctx, a.Security, "", peers) {
		switch m := &members[i]; {
		case answer.err != nil:
			m.Role = "unreachable"
			m.Error = answer.err.Error()
		case m.ID != "" && m.ID != string(answer.id()):
			m.Role = "replaced"
		default:
			m.Role = answer.Role
			m.Term = answer.Term
			m.Applied = answer.Applied
			m.Lag = max(report.Applied, m.Applied) - m.Applied
		}
	}
	return members, nil
}

// change asks the leader to make a change. It waits up to changeTime for there to be a
// leader.
func (a Admin) change(ctx context.Context, purpose, arg string) error {
	deadline := time.Now().Add(changeTime)
	for {
		report, err := a.bestReport(ctx)
		if err != nil {
			return err
		}
		if report.Role == "leader" {
			askCtx, cancel := context.WithTimeout(ctx, 3*changeTime)
			_, err = ask(askCtx, a.Security, report.Addr, peer.Greeting{Purpose: purpose, Cluster: report.Cluster, Arg: arg})
			cancel()
			if !errors.Is(err, peer.Refusal(errNotLeader.Error())) {
				return err
			}
		}
		if time.Now().After(deadline) || !sleep(ctx, pollTime) {
			return cmp.Or(ctx.Err(), errors.New("the cluster has no leader; it needs a majority of its voters, which varve cluster status lists"))
		}
	}
}

// Add admits a node that is running, and returns once it has caught up and is a voter.
// If ctx ends during that wait, the node still catches up.
func (a Admin) Add(ctx context.Context, p peer.Peer) error {
	if err := a.change(ctx, forAdding, p.String()); err != nil {
		return err
	}
	for {
		if report, err := a.bestReport(ctx); err == nil && report.Role == "leader" {
			instances := slices.DeleteFunc(report.Members, func(m Member) bool { return m.Name != p.Name })
			if len(instances) == 0 {
				return fmt.Errorf("%s has been removed again", p.Name)
			} else if len(instances) == 1 && instances[0].Voter {
				return nil
			}
		}
		if !sleep(ctx, pollTime) {
			return ctx.Err()
		}
	}
}

// Remove takes a node out of the cluster.
func (a Admin) Remove(ctx context.Context, name string) error {
	return a.change(ctx, forRemoving, name)
}

// Transfer hands the leadership to a node or, given no name, to any other. It
// returns the name of the new leader.
func (a Admin) Transfer(ctx context.Context, name string) (string, error) {
	if err := a.change(ctx, forTransfer, name); err != nil {
		return "", err
	}
	for deadline := time.Now().Add(changeTime); time.Now().Before(deadline); {
		if report, err := a.bestReport(ctx); err == nil && report.Role == "leader" && (name == "" || name == report.Name) {
			return report.Name, nil
		}
		if !sleep(ctx, 50*time.Millisecond) {
			return "", ctx.Err()
		}
	}
	return "", errors.New("the leader stepped down, but the node has not taken over; see varve cluster status")
}
