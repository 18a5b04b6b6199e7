//go:build unix

package main

import (
	"net"
	"regexp"
	"sync"
	"testing"

	"github.com/stretchr/testify/require"
)

// A network is a proxy in front of each node. It can hold back the bytes that go
// from one node to another, and delivers them late, as TCP would.
type network struct {
	mu      sync.Mutex
	changed sync.Cond
	targets map[string]string  // by node; empty while it is down
	cut     map[[2]string]bool // from, to
	closed  bool
	conns   map[net.Conn]bool
	wg      sync.WaitGroup
}

func newNetwork(t *testing.T) *network {
	n := &network{targets: map[string]string{}, cut: map[[2]string]bool{}, conns: map[net.Conn]bool{}}
	n.changed.L = &n.mu
	t.Cleanup(func() {
		n.change(func() {
			n.closed = true
			for conn := range n.conns {
				_ = conn.Close()
			}
		})
		n.wg.Wait()
	})
	return n
}

func (n *network) change(fn func()) {
	n.mu.Lock()
	defer n.mu.Unlock()
	fn()
	n.changed.Broadcast()
}

// proxy returns the address at which the others reach a node.
func (n *network) proxy(t *testing.T, node string) string {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	t.Cleanup(func() { _ = l.Close() })
	n.wg.Go(func() {
		for conn, err := l.Accept(); err == nil; conn, err = l.Accept() {
			n.wg.Go(func() { n.relay(conn, node) })
		}
	})
	return l.Addr().String()
}

var greetingFrom = regexp.MustCompile(`{"from":"(\w+)"`)

func (n *network) relay(in net.Conn, node string) {
	var out net.Conn
	n.change(func() {
		if target := n.targets[node]; target != "" && !n.closed {
			if out, _ = net.Dial("tcp", target); out != nil {
				n.conns[in], n.conns[out] = true, true
			}
		}
	})
	if out == nil {
		_ = in.Close()
		return
	}
	var caller string
	pump := func(from, to net.Conn, way func() [2]string) {
		defer n.change(func() {
			_, _ = in.Close(), out.Close()
			delete(n.conns, from)
		})
		for buf, reads := make([]byte, 32<<10), 0; ; reads++ {
			size, err := from.Read(buf)
			n.mu.Lock()
			if from == in && reads < 2 {
				if m := greetingFrom.FindSubmatch(buf[:size]); m != nil {
					caller = string(m[1])
				}
			}
			for n.cut[way()] && !n.closed {
				n.changed.Wait()
			}
			n.mu.Unlock()
			if _, writeErr := to.Write(buf[:size]); err != nil || writeErr != nil {
				return
			}
		}
	}
	n.wg.Go(func() { pump(out, in, func() [2]string { return [2]string{node, caller} }) })
	pump(in, out, func() [2]string { return [2]string{caller, node} })
}

// isolate holds back what a node sends, or what it is sent, or both.
func (n *network) isolate(node string, outgoing, incoming bool) {
	n.change(func() {
		for other := range n.targets {
			n.cut[[2]string{node, other}], n.cut[[2]string{other, node}] = outgoing, incoming
		}
	})
}
