package main

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"slices"
	"text/tabwriter"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/varve/varve/internal/cluster"
	"github.com/varve/varve/internal/cluster/peer"
	"github.com/varve/varve/internal/tool/human"
)

// peerOptions are the flags that a node and the cluster commands share.
type peerOptions struct {
	peers         peer.List
	ca, cert, key string
	passwordFile  string
}

func (o *peerOptions) addFlags(f *pflag.FlagSet) {
	f.StringVar(&o.passwordFile, "password-file", "", "the `FILE` that holds the password (or set VARVE_PASSWORD)")
	f.Var(&o.peers, "peers", "the nodes of the cluster, as `NAME=HOST:PORT,...` (or set VARVE_PEERS)")
	f.StringVar(&o.ca, "peer-ca", "", "use mutual TLS between peers, with the authority in `FILE`")
	f.StringVar(&o.cert, "peer-cert", "", "and the certificate in `FILE`")
	f.StringVar(&o.key, "peer-key", "", "and the key in `FILE`")
}

// resolve fills in o.peers from the environment if no flag gave them, and loads the
// password and the TLS files.
func (o *peerOptions) resolve() (s peer.Security, err error) {
	if text := os.Getenv("VARVE_PEERS"); len(o.peers) == 0 && text != "" {
		if err := o.peers.Set(text); err != nil {
			return s, fmt.Errorf("VARVE_PEERS: %w", err)
		}
	}
	switch {
	case o.ca != "" && o.cert != "" && o.key != "":
		if s.TLS, err = peer.LoadTLS(o.ca, o.cert, o.key); err != nil {
			return s, fmt.Errorf("--peer-ca, --peer-cert and --peer-key: %w", err)
		}
	case o.ca+o.cert+o.key != "":
		return s, errors.New("--peer-ca, --peer-cert and --peer-key go together")
	}
	s.Password, err = readPassword(o.passwordFile)
	return s, err
}

// An adminFunc is the body of one subcommand of cluster.
type adminFunc func(ctx context.Context, admin cluster.Admin, args []string) error

func (s *session) clusterCommand() *cobra.Command {
	var o peerOptions
	var asJSON bool
	group := command(&cobra.Command{
		Use: "cluster", Short: "See and change the members of a cluster",
		Example: "  export VARVE_PEERS=a=127.0.0.1:7001,b=127.0.0.1:7002,c=127.0.0.1:7003\n  varve cluster status",
	}, anyArgs, func(context.Context, []string) error {
		return errors.New("cluster takes status, add, remove or transfer; see \"varve cluster --help\"")
	})
	o.addFlags(group.PersistentFlags())
	add := func(use, short, example string, argCount int, run adminFunc) *cobra.Command {
		cmd := &cobra.Command{Use: use, Short: short, Example: "  varve cluster " + example, PreRunE: refuseEmptyFlags}
		group.AddCommand(command(cmd, argCount, func(ctx context.Context, args []string) error {
			security, err := o.resolve()
			if err == nil && len(o.peers) == 0 {
				err = errors.New("name a node or more with --peers NAME=HOST:PORT, or set VARVE_PEERS")
			}
			if err != nil {
				return err
			}
			return run(ctx, cluster.Admin{Peers: o.peers, Security: security}, args)
		}))
		return cmd
	}
	statusCmd := add("status", "Print each member's role, term and lag", "status --peers a=127.0.0.1:7001", 0,
		func(ctx context.Context, admin cluster.Admin, _ []string) error {
			return s.printMembers(ctx, admin, asJSON)
		})
	statusCmd.Flags().BoolVar(&asJSON, "json", false, "print one JSON object")
	add("add NAME=HOST:PORT", "Admit a running node, and wait until it has caught up", "add d=127.0.0.1:7004", 1, s.addMember)
	add("remove NAME", "Take a node out of the cluster", "remove c", 1, s.removeMember)
	add("transfer [NAME]", "Hand the leadership to a node, or to any other", "transfer b", anyArgs, s.transferLeadership)
	return group
}

// A clusterStatus is the output of cluster status --json.
type clusterStatus struct {
	Members []cluster.Member `json:"members"`
}

func (s *session) printMembers(ctx context.Context, admin cluster.Admin, asJSON bool) error {
	members, err := admin.Status(ctx)
	if err != nil {
		return err
	}
	if asJSON {
		return json.NewEncoder(s.stdout).Encode(clusterStatus{members})
	}
	out := tabwriter.NewWriter(s.stdout, 0, 0, 2, ' ', 0)
	_, err = fmt.Fprintln(out, "NODE\tADDRESS\tROLE\tVOTES\tTERM\tAPPLIED\tLAG")
	for _, m := range members {
		votes, progress := "no", "-\t-\t-"
		if m.Voter {
			votes = "yes"
		}
		if m.Term > 0 {
			progress = fmt.Sprintf("%d\t%d\t%d", m.Term, m.Applied, m.Lag)
		}
		// Flush returns the error of a failed write.
		_, _ = fmt.Fprintf(out, "%s\t%s\t%s\t%s\t%s\n",
			human.Printable(m.Name), human.Printable(m.Addr), human.Printable(m.Role), votes, progress)
	}
	err = cmp.Or(err, out.Flush())
	for _, m := range members {
		if m.Error != "" {
			s.say("%s: %s", m.Name, m.Error)
		}
	}
	if !slices.ContainsFunc(members, func(m cluster.Member) bool { return m.Term > 0 }) {
		s.say("a new cluster forms once all its nodes are up with the same --peers; their logs say what they wait for")
	}
	return err
}

func (s *session) addMember(ctx context.Context, admin cluster.Admin, args []string) error {
	p, err := peer.Parse(args[0])
	if err != nil {
		return err
	}
	if err := admin.Add(ctx, p); err != nil {
		return err
	}
	s.say("%s has caught up, and votes", p.Name)
	return nil
}

func (s *session) removeMember(ctx context.Context, admin cluster.Admin, args []string) error {
	err := admin.Remove(ctx, args[0])
	if err == nil {
		s.say("%s is no longer a member, and can be stopped", args[0])
	}
	return err
}

func (s *session) transferLeadership(ctx context.Context, admin cluster.Admin, args []string) error {
	if len(args) > 1 {
		return errors.New("transfer takes one name, or none")
	}
	leader, err := admin.Transfer(ctx, cmp.Or(args...))
	if err == nil {
		s.say("%s is the leader", leader)
	}
	return err
}
