package cluster

import (
	"context"
	"encoding/binary"
	"io"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/raft"
)

// A confirmer makes sure, for reads, that no later leader has been elected: a
// majority, asked after the reads arrived, has heard of no later term. The reads
// that arrive during one round share the next.
//
// Raft's VerifyLeader will not do. It also counts replies to heartbeats that were
// sent before it was called, which a leader that wakes from a pause finds waiting.
type confirmer struct {
	wake chan struct{}

	mu      sync.Mutex
	next    *round // or nil
	pingers map[raft.ServerAddress]*pinger
}

type round struct {
	done      chan struct{}
	confirmed uint64 // the term, or zero
	term      uint64
	agreed    chan bool // from each voter that is asked
}

// confirmLead returns nil if the data has every write that has been acknowledged
// so far, by a leader of any term.
func (n *Node) confirmLead(term uint64, deadline time.Time) error {
	if n.proposer.settled.Load() != term {
		if err := n.tick(deadline); err != nil || n.proposer.settled.Load() != term {
			return errNotDone
		}
	}
	c := &n.confirmer
	c.mu.Lock()
	if c.next == nil {
		c.next = &round{done: make(chan struct{})}
		signal(c.wake)
	}
	r := c.next
	c.mu.Unlock()
	select {
	case <-r.done:
		if r.confirmed == term {
			return nil
		}
	case <-n.ctx.Done():
	}
	return errNotDone
}

// confirm also runs a round now and then, by which the nodes learn of their lag.
func (n *Node) confirm(r *raft.Raft) {
	c := &n.confirmer
	var pingers sync.WaitGroup
	defer pingers.Wait()
	for tick := time.Tick(electionTime / 2); ; {
		select {
		case <-c.wake:
		case <-tick:
		case <-n.ctx.Done():
			return
		}
		c.mu.Lock()
		current := c.next
		c.next = nil
		c.mu.Unlock()
		if current == nil {
			current = &round{done: make(chan struct{})}
		}
		var servers []raft.Server
		if reign := n.reign(); reign.own {
			current.term, servers = reign.term, n.servers()
		}
		n.tendPingers(servers, &pingers)
		if n.poll(current, servers) && r.CurrentTerm() == current.term && slices.Equal(servers, n.servers()) {
			current.confirmed = current.term
		}
		close(current.done)
	}
}

func (n *Node) tendPingers(servers []raft.Server, wg *sync.WaitGroup) {
	c := &n.confirmer
	c.mu.Lock()
	defer c.mu.Unlock()
	for address, p := range c.pingers {
		if !slices.ContainsFunc(servers, func(s raft.Server) bool { return s.Address == address }) {
			p.stop()
			delete(c.pingers, address)
		}
	}
	for _, s := range servers {
		if c.pingers[s.Address] == nil && s.Address != n.port.address {
			ctx, stop := context.WithCancel(n.ctx)
			p := &pinger{to: s.Address, stop: stop, rounds: make(chan *round, 1)}
			if c.pingers == nil {
				c.pingers = map[raft.ServerAddress]*pinger{}
			}
			c.pingers[s.Address] = p
			wg.Go(func() { n.ping(ctx, p) })
		}
	}
}

// poll reports whether a majority of the voters agrees. It runs in confirm's
// goroutine, which alone changes the pingers.
func (n *Node) poll(r *round, servers []raft.Server) bool {
	r.agreed = make(chan bool, len(servers))
	voters := 0
	for _, s := range servers {
		asked := &round{term: r.term} // whose answer is not counted
		if s.Suffrage == raft.Voter {
			asked, voters = r, voters+1
		}
		if p := n.confirmer.pingers[s.Address]; p != nil {
			p.ask(asked)
		} else if asked == r {
			r.agreed <- true // this node
		}
	}
	late := time.NewTimer(electionTime)
	defer late.Stop()
	yes, no := 0, 0
	for 2*yes <= voters && 2*no < voters {
		select {
		case agreed := <-r.agreed:
			if agreed {
				yes++
			} else {
				no++
			}
		case <-late.C:
			return false
		}
	}
	return 2*yes > voters
}

// A pinger asks one member for its term, and tells it how far the leader has come.
type pinger struct {
	to      raft.ServerAddress
	stop    context.CancelFunc
	rounds  chan *round
	applied atomic.Uint64 // there, at the last answer
}

// ask replaces a round that the pinger has not got to, which is over.
func (p *pinger) ask(r *round) {
	select {
	case <-p.rounds:
	default:
	}
	p.rounds <- r
}

func (n *Node) ping(ctx context.Context, p *pinger) {
	var conn net.Conn
	for {
		select {
		case <-ctx.Done():
			if conn != nil {
				drop(conn)
			}
			return
		case r := <-p.rounds:
			var err error
			if conn == nil {
				conn, err = n.dial(p.to, forPings, 2*electionTime)
			}
			var term, applied uint64
			if err == nil {
				if term, applied, err = exchangePing(conn, n.machine.applied.Load()); err != nil {
					drop(conn)
				}
			}
			if p.applied.Store(applied); r.agreed != nil {
				r.agreed <- err == nil && term <= r.term
			}
			if err != nil {
				conn = nil
				pause(ctx, electionTime/10)
			}
		}
	}
}

func exchangePing(conn net.Conn, ownApplied uint64) (term, applied uint64, err error) {
	var b [16]byte
	if err = conn.SetDeadline(time.Now().Add(2 * electionTime)); err == nil {
		_, err = conn.Write(binary.BigEndian.AppendUint64(b[:0], ownApplied))
	}
	if err == nil {
		_, err = io.ReadFull(conn, b[:])
	}
	if err != nil {
		return 0, 0, err
	}
	return binary.BigEndian.Uint64(b[:]), binary.BigEndian.Uint64(b[8:]), nil
}

func (n *Node) servePings(conn net.Conn, r *raft.Raft) error {
	for b := make([]byte, 16); ; {
		if _, err := io.ReadFull(conn, b[:8]); err != nil {
			return err
		}
		n.leaderApplied.Store(binary.BigEndian.Uint64(b))
		applied := min(n.machine.applied.Load(), r.LastIndex()) // after a snapshot, the data is ahead of the log
		if _, err := conn.Write(binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64(b[:0], r.CurrentTerm()), applied)); err != nil {
			return err
		}
	}
}

// appliedAt returns how far a member has come, as far as this leader knows.
func (n *Node) appliedAt(member raft.ServerAddress) uint64 {
	n.confirmer.mu.Lock()
	defer n.confirmer.mu.Unlock()
	if p := n.confirmer.pingers[member]; p != nil {
		return p.applied.Load()
	}
	return 0
}
