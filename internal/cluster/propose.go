package cluster

import (
	"errors"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/raft"

	"github.com/varve/varve/internal/server/commands"
)

// The two ways in which a request can fail for want of a majority. Many clients
// send again after CLUSTERDOWN, which is safe, and none after UNKNOWN.
const (
	errNotDone = commands.Refusal("CLUSTERDOWN not done: no leader with a majority took it in time; it is safe to try again")
	errUnknown = commands.Refusal("UNKNOWN the write may or may not have been done: the leader, or its majority, was lost on the way")
)

const (
	batchBytes = 1 << 20
	// flightTime is how long a request waits once it is in an entry. A leader that
	// has lost its majority gives up sooner, so this is for disks that hang or are full.
	flightTime = 5 * time.Second
	// idleTick lets keys that nobody reads expire, and their space come back.
	idleTick = time.Minute
)

// A proposer gathers requests for the one entry that is in flight at a time. So when
// an entry is made, all earlier ones have been applied, and a watch can be judged.
type proposer struct {
	wake chan struct{}
	// settled is the last term in which this node, as leader, has applied an entry of
	// its own, and so all those of earlier leaders.
	settled atomic.Uint64

	mu    sync.Mutex
	queue []*proposal
}

type proposal struct {
	request []byte // encoded; nil for a tick
	watch   *commands.Watch
	term    uint64 // in which the watch began

	done   chan struct{} // takes a token once these are set:
	answer commands.Answer
	lost   bool // the watch was, so nothing was proposed
	err    error
}

// submit returns errNotDone only if p is in no entry, and never will be.
func (n *Node) submit(p *proposal, deadline time.Time) error {
	q := &n.proposer
	p.done = make(chan struct{}, 1)
	q.mu.Lock()
	q.queue = append(q.queue, p)
	q.mu.Unlock()
	signal(q.wake)
	timer := time.NewTimer(time.Until(deadline))
	defer timer.Stop()
	for _, failure := range []error{errNotDone, errUnknown} {
		select {
		case <-p.done:
			return p.err
		case <-timer.C:
		case <-n.ctx.Done():
		}
		if q.withdraw(p) {
			return failure
		}
		timer.Reset(flightTime)
	}
	return errUnknown
}

func signal(c chan struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}

func (q *proposer) withdraw(p *proposal) bool {
	q.mu.Lock()
	defer q.mu.Unlock()
	i := slices.Index(q.queue, p)
	if i >= 0 {
		q.queue = slices.Delete(q.queue, i, i+1)
	}
	return i >= 0
}

// take returns the proposals for an entry. Only the first may have a watch, since
// no other could be judged beforehand.
func (q *proposer) take() []*proposal {
	q.mu.Lock()
	defer q.mu.Unlock()
	n, bytes := 0, 0
	for ; n < len(q.queue); n++ {
		if bytes += len(q.queue[n].request); n > 0 && (q.queue[n].watch != nil || bytes > batchBytes) {
			signal(q.wake)
			break
		}
	}
	batch := slices.Clone(q.queue[:n])
	q.queue = slices.Delete(q.queue, 0, n)
	return batch
}

func (n *Node) propose(r *raft.Raft) {
	idle := time.NewTimer(idleTick)
	defer idle.Stop()
	for {
		select {
		case <-n.proposer.wake:
			if batch := n.proposer.take(); len(batch) > 0 {
				n.commit(r, batch)
			}
		case <-r.LeaderCh():
			n.commit(r, nil)
		case <-idle.C:
			n.commit(r, nil)
		case <-n.ctx.Done():
			return
		}
		idle.Reset(idleTick)
	}
}

// commit puts a batch through the log, and answers it.
func (n *Node) commit(r *raft.Raft, batch []*proposal) {
	now, watchTerm := max(n.cfg.Clock().UnixMilli(), n.machine.data.Load().now.Load()), uint64(0)
	var requests [][]byte
	for _, p := range batch {
		if p.lost = p.watch != nil && p.watch.Lost(now); p.lost {
			continue
		}
		if p.watch != nil {
			watchTerm = p.term
		}
		if p.request != nil {
			requests = append(requests, p.request)
		}
	}
	var o *outcome
	var err error
	if len(batch) != 1 || !batch[0].lost {
		o, err = n.replicate(r, encodeEntry(now, watchTerm, requests))
	}
	i := 0
	for _, p := range batch {
		if !p.lost {
			if p.err = err; err == nil && p.request != nil {
				p.answer, i = o.requests[i].Answer(), i+1
			}
		}
		signal(p.done)
	}
}

func (n *Node) replicate(r *raft.Raft, data []byte) (*outcome, error) {
	future := r.Apply(data, patience)
	switch err := n.await(future, 0); {
	case errors.Is(err, raft.ErrNotLeader), errors.Is(err, raft.ErrLeadershipTransferInProgress), errors.Is(err, raft.ErrEnqueueTimeout):
		return nil, errNotDone
	case err != nil:
		return nil, errUnknown
	}
	o, _ := future.Response().(*outcome)
	if o == nil {
		return nil, errUnknown
	}
	n.proposer.settled.Store(o.term)
	return o, nil
}

// tick moves the clock up to the present. It shares an entry with any writes.
func (n *Node) tick(deadline time.Time) error {
	if n.submit(new(proposal), deadline) != nil {
		return errNotDone
	}
	return nil
}
