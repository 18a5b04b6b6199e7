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

const (
	// A ping is the leader's applied index. Its reply is the member's term and then its
	// applied index. Each is a big-endian uint64.
	pingBytes      = 8
	pingReplyBytes = 16
)

// A confirmer makes reads linearizable, as Raft's ReadIndex does. It checks that no later
// leader has been elected: a majority, asked after the reads arrived, must have heard of
// no later term. The reads that arrive during one round share the next.
//
// The library's VerifyLeader is not enough. It also counts replies to heartbeats that were
// sent before it was called, which a leader that wakes from a pause finds waiting.
//
// mu guards next and pingers. Only the goroutine that runs confirm changes pingers, so
// that one may read it without the lock.
type confirmer struct {
	wake chan struct{}

	mu      sync.Mutex
	next    *round // the round that arriving reads join, or nil
	pingers map[raft.ServerAddress]*pinger
}

// A round asks every member for its term, once.
type round struct {
	done      chan struct{} // closed once confirmed is final
	confirmed uint64        // term if a majority agreed, and otherwise zero
	term      uint64        // in which this node leads
	agreed    chan bool     // takes the answer of each voter
}

// confirmLeadership returns nil if this node leads in the term, and its data has every
// write that a leader of any term has acknowledged so far.
func (n *Node) confirmLeadership(term uint64, deadline time.Time) error {
	// A new leader may not yet have applied all that its predecessors committed. It has
	// once it has applied an entry of its own.
	if n.proposer.appliedTerm.Load() != term {
		if err := n.tick(deadline); err != nil || n.proposer.appliedTerm.Load() != term {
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

// confirm is the goroutine that runs the rounds. It also runs one periodically when
// there are no reads, from which the nodes learn how far they lag.
func (n *Node) confirm(r *raft.Raft) {
	c := &n.confirmer
	var pingers sync.WaitGroup
	defer pingers.Wait()
	tick := time.Tick(electionTime / 2)
	for {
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
		if now := n.leadership(); now.own {
			current.term = now.term
			servers = n.servers()
		}
		n.updatePingers(servers, &pingers)
		// A majority counts only if neither the term nor the membership changed
		// meanwhile.
		if n.poll(current, servers) && r.CurrentTerm() == current.term && slices.Equal(servers, n.servers()) {
			current.confirmed = current.term
		}
		close(current.done)
	}
}

// updatePingers starts and stops pingers, so that each of the other servers has one.
func (n *Node) updatePingers(servers []raft.Server, wg *sync.WaitGroup) {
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

// poll pings the servers, and reports whether a majority of the voters agrees within an
// election timeout. Members with no vote are pinged only to exchange applied indexes.
func (n *Node) poll(r *round, servers []raft.Server) bool {
	r.agreed = make(chan bool, len(servers))
	voters := 0
	for _, s := range servers {
		asked := &round{term: r.term} // It has no channel, so its answer is not counted.
		if s.Suffrage == raft.Voter {
			asked = r
			voters++
		}
		if p := n.confirmer.pingers[s.Address]; p != nil {
			p.ask(asked)
		} else if asked == r {
			r.agreed <- true // Only this node has no pinger.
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

// A pinger asks one member for its term, and exchanges applied indexes with it.
type pinger struct {
	to      raft.ServerAddress
	stop    context.CancelFunc
	rounds  chan *round
	applied atomic.Uint64 // the member's applied index; zero if the last ping failed
}

// ask gives the pinger a round. It replaces any that the pinger has not started, since
// that one is already over.
func (p *pinger) ask(r *round) {
	select {
	case <-p.rounds:
	default:
	}
	p.rounds <- r
}

// ping is a pinger's goroutine. It keeps one connection, and dials again after a
// failure.
func (n *Node) ping(ctx context.Context, p *pinger) {
	var conn net.Conn
	for {
		select {
		case <-ctx.Done():
			if conn != nil {
				closeQuietly(conn)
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
					closeQuietly(conn)
				}
			}
			p.applied.Store(applied)
			if r.agreed != nil {
				r.agreed <- err == nil && term <= r.term
			}
			if err != nil {
				conn = nil
				sleep(ctx, electionTime/10)
			}
		}
	}
}

func exchangePing(conn net.Conn, ownApplied uint64) (term, applied uint64, err error) {
	var b [pingReplyBytes]byte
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

// servePings answers a leader's pings until the connection fails.
func (n *Node) servePings(conn net.Conn, r *raft.Raft) error {
	b := make([]byte, pingReplyBytes)
	for {
		if _, err := io.ReadFull(conn, b[:pingBytes]); err != nil {
			return err
		}
		n.leaderApplied.Store(binary.BigEndian.Uint64(b))
		// After a snapshot the data may be ahead of the log. The member has caught up
		// only as far as both have.
		applied := min(n.machine.applied.Load(), r.LastIndex())
		reply := binary.BigEndian.AppendUint64(b[:0], r.CurrentTerm())
		reply = binary.BigEndian.AppendUint64(reply, applied)
		if _, err := conn.Write(reply); err != nil {
			return err
		}
	}
}

// appliedAt returns the applied index that a member last reported to this leader, or
// zero if it does not answer.
func (n *Node) appliedAt(member raft.ServerAddress) uint64 {
	n.confirmer.mu.Lock()
	defer n.confirmer.mu.Unlock()
	if p := n.confirmer.pingers[member]; p != nil {
		return p.applied.Load()
	}
	return 0
}
