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

// A Member is a node, and how it is doing.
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

// An Admin looks after a cluster from outside.
type Admin struct {
	Peers    peer.List // of which one must answer
	Security peer.Security
}

// survey returns the report of the node that knows most.
func (a Admin) survey(ctx context.Context) (best Report, err error) {
	var errs []error
	answers := canvass(ctx, a.Security, "", a.Peers)
	for _, answer := range answers {
		if errs = append(errs, answer.err); answer.err != nil {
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
		if a := canvass(ctx, a.Security, "", peer.List{{Addr: best.LeaderAddr}})[0]; a.err == nil {
			return a.Report, nil
		}
	}
	return best, nil
}

// Status returns the members, by name.
func (a Admin) Status(ctx context.Context) ([]Member, error) {
	report, err := a.survey(ctx)
	if err != nil {
		return nil, err
	}
	members := report.Members
	if len(members) == 0 { // the cluster is yet to form
		for _, p := range a.Peers {
			members = append(members, Member{Name: p.Name, Addr: p.Addr})
		}
	}
	slices.SortFunc(members, func(a, b Member) int { return strings.Compare(a.Name, b.Name) })
	var peers peer.List
	for _, m := range members {
		peers = append(peers, peer.Peer{Name: m.Name, Addr: m.Addr})
	}
	for i, answer := range canvass(ctx, a.Security, "", peers) {
		switch m := &members[i]; {
		case answer.err != nil:
			m.Role, m.Error = "unreachable", answer.err.Error()
		case m.ID != "" && m.ID != string(answer.id()):
			m.Role = "replaced"
		default:
			m.Role, m.Term, m.Applied = answer.Role, answer.Term, answer.Applied
			m.Lag = max(report.Applied, m.Applied) - m.Applied
		}
	}
	return members, nil
}

// change has the leader make a change. It waits a while for there to be one.
func (a Admin) change(ctx context.Context, purpose, arg string) error {
	for deadline := time.Now().Add(changeTime); ; {
		report, err := a.survey(ctx)
		if err != nil {
			return err
		}
		if report.Role == "leader" {
			askCtx, cancel := context.WithTimeout(ctx, 3*changeTime)
			_, err = ask(askCtx, a.Security, report.Addr, peer.Greeting{Purpose: purpose, Cluster: report.Cluster, Arg: arg})
			if cancel(); !errors.Is(err, peer.Refusal(errNotLeader.Error())) {
				return err
			}
		}
		if time.Now().After(deadline) || !pause(ctx, 100*time.Millisecond) {
			return cmp.Or(ctx.Err(), errors.New("the cluster has no leader; it needs a majority of its voters, which varve cluster status lists"))
		}
	}
}

// Add admits a node that is running, and returns when it has caught up and votes.
// It catches up even if ctx ends first.
func (a Admin) Add(ctx context.Context, p peer.Peer) error {
	if err := a.change(ctx, forAdding, p.String()); err != nil {
		return err
	}
	for {
		if report, err := a.survey(ctx); err == nil && report.Role == "leader" {
			its := slices.DeleteFunc(report.Members, func(m Member) bool { return m.Name != p.Name })
			if len(its) == 0 {
				return fmt.Errorf("%s has been removed again", p.Name)
			} else if len(its) == 1 && its[0].Voter {
				return nil
			}
		}
		if !pause(ctx, 100*time.Millisecond) {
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
		if report, err := a.survey(ctx); err == nil && report.Role == "leader" && (name == "" || name == report.Name) {
			return report.Name, nil
		}
		if !pause(ctx, 50*time.Millisecond) {
			return "", ctx.Err()
		}
	}
	return "", errors.New("the leader stepped down, but the node has not taken over; see varve cluster status")
}
