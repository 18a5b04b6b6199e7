//go:build unix

package main

import (
	"encoding/json"
	"errors"
	"maps"
	"net"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/varve/varve/internal/testkit/resptest"
)

// nodes are the processes of a cluster, which reach each other through a network.
type nodes struct {
	*network
	t     *testing.T
	root  string
	addrs map[string]string
	flags []string            // of every node and command
	env   map[string][]string // by node
	busy  bool                // clients keep the nodes from being level

	runningMu sync.Mutex
	running   map[string]*process
}

func newNodes(t *testing.T, names ...string) *nodes {
	c := &nodes{network: newNetwork(t), t: t, root: t.TempDir(), addrs: map[string]string{}, running: map[string]*process{}}
	for _, name := range names {
		c.addrs[name] = c.proxy(t, name)
	}
	return c
}

func startCluster(t *testing.T, names ...string) *nodes {
	c := newNodes(t, names...)
	c.startAll()
	return c
}

func (c *nodes) names() []string        { return slices.Sorted(maps.Keys(c.addrs)) }
func (c *nodes) dir(name string) string { return filepath.Join(c.root, name) }

func (c *nodes) peers() string {
	var peers []string
	for _, name := range c.names() {
		peers = append(peers, name+"="+c.addrs[name])
	}
	return "--peers=" + strings.Join(peers, ",")
}

func (c *nodes) start(name string, flags ...string) {
	p := serve(c.t, c.env[name], slices.Concat([]string{"--db", c.dir(name), "--node", name, c.peers(), "--peer-listen=127.0.0.1:0"}, c.flags, flags)...)
	c.change(func() { c.targets[name] = p.peerAddr })
	c.runningMu.Lock()
	defer c.runningMu.Unlock()
	c.running[name] = p
}

func (c *nodes) startAll() {
	for _, name := range c.names() {
		if c.process(name) == nil {
			c.start(name)
		}
	}
	c.settle()
}

func (c *nodes) process(name string) *process {
	c.runningMu.Lock()
	defer c.runningMu.Unlock()
	return c.running[name]
}

// detach stops all new traffic to a node that is about to give up its ports.
func (c *nodes) detach(name string) *process {
	c.change(func() { c.targets[name] = "" })
	c.runningMu.Lock()
	defer c.runningMu.Unlock()
	defer delete(c.running, name)
	return c.running[name]
}

func (c *nodes) connect(name string) (*resptest.Client, error) {
	c.runningMu.Lock()
	defer c.runningMu.Unlock()
	if c.running[name] == nil {
		return nil, errors.New("the node is down")
	}
	conn, err := net.DialTimeout("tcp", c.running[name].addr, time.Second)
	return resptest.NewClient(conn), err
}

func (c *nodes) command(args ...string) []string {
	return slices.Concat([]string{"cluster", c.peers()}, c.flags, args)
}

// settle waits until the nodes that run vote, and have all applied the same. It
// returns the leader and the others.
func (c *nodes) settle() (leader string, followers []string) {
	c.t.Helper()
	var out []byte
	for deadline := time.Now().Add(time.Minute); time.Now().Before(deadline); time.Sleep(20 * time.Millisecond) {
		var status clusterStatus
		out, _ = program(c.t, nil, c.command("status", "--json")...).Output()
		_ = json.Unmarshal(out, &status)
		leader, followers = "", nil
		settled := len(status.Members) == len(c.addrs)
		for _, m := range status.Members {
			if c.process(m.Name) == nil {
				continue
			}
			settled = settled && m.Voter && m.Applied > 2 && (m.Lag == 0 || c.busy)
			if m.Role == "leader" && leader == "" {
				leader = m.Name
			} else {
				settled, followers = settled && m.Role == "follower", append(followers, m.Name)
			}
		}
		if settled && leader != "" {
			return leader, followers
		}
	}
	c.t.Fatalf("the cluster does not settle: %s", out)
	return "", nil
}

// do is Client.Do on a new connection. It waits out an election.
func (c *nodes) do(name, pipeline string) (replies string) {
	client := c.process(name).dial()
	require.Eventually(c.t, func() bool {
		replies = client.Do(c.t, pipeline)
		return !strings.Contains(replies, "-CLUSTERDOWN") && !strings.Contains(replies, "-UNKNOWN")
	}, time.Minute, time.Millisecond)
	return replies
}

// stopAndExport returns the contents, which must be the same on every node.
func (c *nodes) stopAndExport() (contents string) {
	c.settle()
	for _, name := range c.names() {
		c.detach(name).terminate()
	}
	for i, name := range c.names() {
		succeeds(c.t, "verify", "--db", c.dir(name))
		exported := succeeds(c.t, "export", "--db", c.dir(name))
		require.True(c.t, i == 0 || exported == contents, "%s differs from the first node", name)
		contents = exported
	}
	return contents
}
