package main

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"
)

// compareCluster compares a cluster of three with a single server, and then times
// failover.
func (h *harness) compareCluster() error {
	single, err := h.startVarve()
	if err != nil {
		return err
	}
	defer single.kill()
	names := []string{"a", "b", "c"}
	var peers []string
	for _, name := range names {
		port, err := freePort()
		if err != nil {
			return err
		}
		peers = append(peers, name+"=127.0.0.1:"+port)
	}
	var nodes []*server
	for _, name := range names {
		node, err := h.startVarve("--node", name, "--peers", strings.Join(peers, ","))
		if err != nil {
			return err
		}
		defer node.kill()
		nodes = append(nodes, node)
	}
	leader, follower, err := awaitRoles(nodes)
	if err != nil {
		return err
	}
	fmt.Println("\n| clients at | command | pipeline | cluster | single server | ratio |\n|---|---|--:|--:|--:|--:|")
	for _, command := range []string{"SET", "GET"} {
		err := errors.Join(h.compare("the leader", command, 16, leader, single), h.compare("the leader", command, 1, leader, single),
			h.compare("a follower", command, 1, follower, single))
		if err != nil {
			return err
		}
	}
	return h.failOver(nodes)
}

// awaitRoles waits until every node accepts a write and has applied it, and then returns
// the leader and a follower.
func awaitRoles(nodes []*server) (leader, follower *server, err error) {
	for _, n := range nodes {
		if err := errors.Join(n.await("OK", "SET", "probe", "1"), n.await("raft_lag:0", "INFO", "raft")); err != nil {
			return nil, nil, err
		}
	}
	i := slices.IndexFunc(nodes, func(n *server) bool { return n.replies("raft_role:leader", "INFO", "raft") })
	if i < 0 {
		return nil, nil, errors.New("the leader has changed")
	}
	return nodes[i], nodes[(i+1)%len(nodes)], nil
}

// failOver repeatedly kills the leader, and times how long it is until a write is
// acknowledged again.
func (h *harness) failOver(nodes []*server) error {
	var seconds []float64
	for range 3 * h.runs {
		leader, follower, err := awaitRoles(nodes)
		if err != nil {
			return err
		}
		start := time.Now()
		leader.kill()
		if err := follower.await("OK", "SET", "probe", "2"); err != nil {
			return err
		}
		seconds = append(seconds, time.Since(start).Seconds())
		if err := leader.start(); err != nil {
			return err
		}
	}
	fmt.Printf("\nFailing over took %.2f s, as the median of %d, and from %.2f to %.2f s.\n", median(seconds), len(seconds), slices.Min(seconds), slices.Max(seconds))
	return nil
}
