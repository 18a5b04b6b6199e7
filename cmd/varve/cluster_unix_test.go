//go:build unix

package main

import (
	"math/rand/v2"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/varve/varve/internal/testkit/seeds"
)

func TestClusterGivesTheRepliesOfRedis(t *testing.T) {
	redis, c := startRedis(t), startCluster(t, "a", "b", "c")
	seeds.Each(t, uint64(effort(1, 10)), func(t *testing.T, rng *rand.Rand) {
		leader, followers := c.settle()
		differ(t, rng, 1000, redis, c.process(leader).addr, c.process(followers[0]).addr)
	})
	c.stopAndExport()
}

func TestSeedBecomesAClusterAndASingleStoreAgain(t *testing.T) {
	t.Parallel()
	c, seed, backups := newNodes(t, "a", "b", "c"), t.TempDir(), t.TempDir()
	succeeds(t, "put", "--db", seed, "--ttl=100h", "mprogress", "a client's")
	want := succeeds(t, "export", "--db", seed)
	fails(t, "--seed", "serve", "--port=0", "--db", seed, "--node=c", c.peers())
	c.start("a", "--backup-dir", backups, "--metrics=127.0.0.1:0")
	c.start("b")
	assert.Contains(t, fetch(t, c.process("a").metrics, "/healthz"), "no leader")
	c.start("c", "--seed", seed)
	c.settle()
	assert.Equal(t, "$a client's; :1; +OK", c.do("a", "GET mprogress; DBSIZE; BACKUP online"))
	assert.Regexp(t, `raft_role:\w+\r\nraft_leader:\w\r\nraft_term:\d+\r\nraft_applied:\d+\r\nraft_lag:\d`, c.do("a", "INFO raft"))
	assert.Regexp(t, `(?s)varve_raft_lag_entries \d.*varve_raft_role{role="\w+"} 1.*varve_raft_term \d`, fetch(t, c.process("a").metrics, "/metrics"))
	assert.Equal(t, want, c.stopAndExport())

	succeeds(t, "backup", "--db", c.dir("b"), filepath.Join(backups, "offline"))
	for _, dir := range []string{seed, filepath.Join(backups, "online"), filepath.Join(backups, "offline")} {
		assert.Equal(t, want, succeeds(t, "export", "--db", dir))
	}
	assert.Equal(t, "mprogress\ta client's\n", succeeds(t, "scan", "--db", c.dir("a"), "--from=m"))
	fails(t, "only the cluster may change", "put", "--db", c.dir("a"), "k", "v")
	fails(t, "replace it", "repair", "--db", c.dir("a"))
	fails(t, "belongs to a member of a cluster", "serve", "--port=0", "--db", c.dir("a"))
	fails(t, `belongs to node "a"`, "serve", "--port=0", "--db", c.dir("a"), "--node=b", c.peers())
	c.start("c", "--seed", seed)
	c.startAll()
	assert.Equal(t, ":1", c.do("b", "DBSIZE"))
}

func TestMemberRefusesAnotherClustersPeers(t *testing.T) {
	t.Parallel()
	ours, theirs := startCluster(t, "a"), startCluster(t, "x")
	ours.detach("a").terminate()
	start := []string{"serve", "--port=0", "--db", ours.dir("a"), "--node=a", "--peer-listen=127.0.0.1:0"}
	fails(t, "belongs to another cluster", append(start, ours.peers(), theirs.peers())...)
	theirs.detach("x").terminate()
	fails(t, "is not of the cluster", append(start, ours.peers(), theirs.peers())...)
	fails(t, "another cluster's --peers", append(start, "--peers=a="+theirs.addrs["x"])...)
}

func TestMembersComeAndGoUnderMutualTLS(t *testing.T) {
	t.Parallel()
	c := newNodes(t, "a", "b", "c")
	cert, key, _ := certificate(t)
	c.flags = []string{"--peer-ca", cert, "--peer-cert", cert, "--peer-key", key}
	c.startAll()
	strangerCert, strangerKey, _ := certificate(t)
	fails(t, "no node answers", "cluster", "status", c.peers())
	fails(t, "no node answers", "cluster", "status", c.peers(), "--peer-ca", cert, "--peer-cert", strangerCert, "--peer-key", strangerKey)
	c.do("a", "SET early 1")

	c.addrs["d"] = c.proxy(t, "d")
	fails(t, "start it first", c.command("add", "d="+c.addrs["d"])...)
	c.start("d")
	require.Eventually(t, func() bool { return strings.Contains(c.process("d").logged(), "varve cluster add") }, time.Minute, 10*time.Millisecond)
	succeeds(t, c.command("add", "d="+c.addrs["d"])...)
	assert.Equal(t, "+OK; $1", c.do("d", "READONLY; GET early"))

	watcher := c.process("b").dial()
	watcher.Do(t, "WATCH early")
	succeeds(t, c.command("transfer", "d")...)
	assert.Regexp(t, `(?m)^d +\S+ +leader +yes`, succeeds(t, c.command("status")...))
	c.do("b", "GET early")
	assert.Equal(t, "+OK; +QUEUED; *-1", watcher.Do(t, "MULTI; SET early 2; EXEC"))

	fails(t, "no member is named", c.command("remove", "e")...)
	succeeds(t, c.command("remove", "d")...)
	c.detach("d").terminate()
	delete(c.addrs, "d")
	c.do("c", "SET late 1")
	assert.Equal(t, 2, strings.Count(c.stopAndExport(), "\n"))
}

func TestPeersOnLoopbackNeedThePassword(t *testing.T) {
	t.Parallel()
	c := newNodes(t, "a")
	c.env = map[string][]string{"a": {"VARVE_PASSWORD=secret"}}
	c.start("a")
	fails(t, "the passwords differ", c.command("status")...)
	assert.NoError(t, program(t, c.env["a"], c.command("status")...).Run())
}

func TestErrorsTellNotDoneFromUnknown(t *testing.T) {
	c := startCluster(t, "a", "b", "c")
	leader, followers := c.settle()
	client, reader, watcher := c.process(leader).dial(), c.process(leader).dial(), c.process(leader).dial()
	require.Equal(t, "+OK", client.Do(t, "SET n 0"))
	require.Equal(t, "+OK; +OK", watcher.Do(t, "READONLY; WATCH n"))
	c.isolate(leader, false, true) // so its entries arrive, and it does not hear of that
	assert.Regexp(t, "^-UNKNOWN|^-CLUSTERDOWN", client.Do(t, "INCR n"))
	require.NoError(t, reader.Send([]string{"GET", "n"}))
	assert.Regexp(t, `^-CLUSTERDOWN not done.*; \+PONG$`, client.Do(t, "INCRBY n 10; PING"))
	reply, err := reader.Receive()
	require.NoError(t, err)
	assert.Contains(t, reply.Text, "CLUSTERDOWN")
	assert.Contains(t, client.Do(t, "MULTI; GET n; READONLY; EXEC"), "CLUSTERDOWN", "READONLY does not reach back")
	assert.Equal(t, "+OK; $0", reader.Do(t, "READONLY; GET n"))
	assert.Contains(t, watcher.Do(t, "GET n"), "CLUSTERDOWN", "a stale read under a watch could lose an update")
	c.isolate(leader, false, false)
	assert.Regexp(t, `^\$[01]$`, c.do(followers[0], "GET n"))
}

func TestNodesWithOtherClocksAgreeOnExpiry(t *testing.T) {
	t.Parallel()
	c := newNodes(t, "a", "b", "c")
	c.env = map[string][]string{"b": {"TEST_CLOCK_SKEW=2h"}, "c": {"TEST_CLOCK_SKEW=-2h"}}
	c.start("a")
	c.start("c")
	c.startAll()
	succeeds(t, c.command("transfer", "b")...)
	c.do("a", "SET brief 1 PX 50; SET lasting 1 EX 3600")
	require.Eventually(t, func() bool { return c.do("c", "GET brief") == "$-1" }, time.Minute/2, 10*time.Millisecond, "a read moves the clock")
	succeeds(t, c.command("transfer", "c")...)
	assert.Regexp(t, `^\$-1; :35\d\d; :1$`, strings.Replace(c.do("b", "GET brief; TTL lasting; SETNX brief 2"), ":3600", ":3599", 1))
	assert.Equal(t, 2, strings.Count(c.stopAndExport(), "\n"))
}

func TestLongAbsentNodeCatchesUpFromASnapshot(t *testing.T) {
	t.Parallel()
	c := startCluster(t, "a", "b", "c")
	leader, followers := c.settle()
	c.detach(followers[0]).kill()
	client := c.process(leader).dial()
	for strings.Count(c.process(leader).logged()+c.process(followers[1]).logged(), "snapshot complete") < 4 {
		client.Do(t, "INCR n")
	}
	c.startAll()
	absent := c.process(followers[0])
	c.stopAndExport() // only then is its log complete
	assert.Contains(t, absent.logged(), "Installed remote snapshot")
}

func TestMistakesInStartingANodeSayWhatToDo(t *testing.T) {
	t.Parallel()
	c := newNodes(t, "a", "b")
	start := []string{"serve", "--port=0", "--db", c.dir("a")}
	out, err := program(t, []string{"VARVE_PEERS=a=" + c.addrs["a"]}, start...).CombinedOutput()
	require.EqualError(t, err, "exit status 2", "it would take writes that no other node has")
	assert.Contains(t, string(out), "name this node with --node")
	fails(t, "pass --peers NAME=HOST:PORT", append(start, "--node=a")...)
	fails(t, "which are a="+c.addrs["a"], append(start, "--node=x", c.peers())...)
	fails(t, "write --node, with two dashes", append(start, "-node=a")...)

	c.start("a")
	fails(t, "not running already", "serve", "--port=0", "--db", t.TempDir(), "--node=a", c.peers(), "--peer-listen", c.process("a").peerAddr)
	out, err = program(t, nil, c.command("status")...).CombinedOutput()
	require.NoError(t, err)
	assert.Contains(t, string(out), "forms once all its nodes are up")
}
