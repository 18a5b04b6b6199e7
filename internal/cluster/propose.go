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

// These are the two ways in which a request can fail for lack of a majority. Many clients
// retry after CLUSTERDOWN, which is safe, and none does after UNKNOWN.
const (
	errNotDone = commands.Refusal("CLUSTERDOWN not done: no leader with a majority took it in time; it is safe to try again")
	errUnknown = commands.Refusal("UNKNOWN the write may or may not have been done: the leader, or its majority, was lost on the way")
)

const (
	// batchBytes bounds the requests of an entry, unless it has only one.
	batchBytes = 1 << 20
	// inFlightTime is how long a request waits once it is in an entry. A leader that has
	// lost its majority gives up sooner, so this limit is for disks that hang or are
	// full.
	inFlightTime = 5 * time.Second
	// idleTick is how often an idle leader commits the time, so that keys which nobody
	// reads still expire and their space is reclaimed.
	idleTick = time.Minute
)

// A proposer queues requests for the next entry. Only one entry is in flight at a time,
// so when an entry is built all the earlier ones have been applied, and the leader can
// tell whether a watch is intact.
//
// mu guards the queue. A proposal leaves it exactly once: either its submitter withdraws
// it, or the proposing goroutine takes it and later signals done.
type proposer struct {
	wake chan struct{}
	// appliedTerm is the last term in which this node, as leader, has applied an entry
	// of its own, and therefore all the entries of earlier leaders.
	appliedTerm atomic.Uint64

	mu    sync.Mutex
	queue []*proposal
}

// A proposal is a request, or a tick, that waits for an entry.
type proposal struct {
	request []byte // encoded; nil for a tick
	watch   *commands.Watch
	term    uint64 // in which the watch began

	// done is signaled once the fields below it are set.
	done   chan struct{}
	answer commands.Answer
	lost   bool // the watch was lost, so the request was not proposed
	err    error
}

// submit queues p and waits for its result. It returns errNotDone only if p is in no
// entry, and never will be.
func (n *Node) submit(p *proposal, deadline time.Time) error {
	q := &n.proposer
	p.done = make(chan struct{}, 1)
	q.mu.Lock()
	q.queue = append(q.queue, p)
	q.mu.Unlock()
	signal(q.wake)
	timer := time.NewTimer(time.Until(deadline))
	defer timer.Stop()
	// The first wait is until the deadline. If p has been taken by then, it is too late
	// to withdraw it, and the second wait is for its entry.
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
		timer.Reset(inFlightTime)
	}
	return errUnknown
}

// signal wakes the receiver of c, which has a buffer of one, without blocking.
func signal(c chan struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}

// withdraw removes p from the queue, and reports whether it was still there.
func (q *proposer) withdraw(p *proposal) bool {
	q.mu.Lock()
	defer q.mu.Unlock()
	i := slices.Index(q.queue, p)
	if i >= 0 {
		q.queue = slices.Delete(q.queue, i, i+1)
	}
	return i >= 0
}

// take returns the proposals for the next entry. Only the first may have a watch: a
// later one's could be broken by the requests before it, which have yet to run.
func (q *proposer) take() []*proposal {
	q.mu.Lock()
	defer q.mu.Unlock()
	n, bytes := 0, 0
	for ; n < len(q.queue); n++ {
		bytes += len(q.queue[n].request)
		if n > 0 && (q.queue[n].watch != nil || bytes > batchBytes) {
			signal(q.wake)
			break
		}
	}
	batch := slices.Clone(q.queue[:n])
	q.queue = slices.Delete(q.queue, 0, n)
	return batch
}

// propose is the goroutine that builds entries. It also commits a tick when the
// leadership changes, so that a new leader applies all that its predecessors committed.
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

// commit replicates a batch as one entry, and gives each proposal its result. An empty
// batch is a tick.
func (n *Node) commit(r *raft.Raft, batch []*proposal) {
	now := max(n.cfg.Clock().UnixMilli(), n.machine.data.Load().now.Load())
	watchTerm := uint64(0)
	var requests [][]byte
	for _, p := range batch {
		p.lost = p.watch != nil && p.watch.Lost(now)
		if p.lost {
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
	onlyLostWatch := len(batch) == 1 && batch[0].lost
	if !onlyLostWatch {
		o, err = n.replicate(r, encodeEntry(now, watchTerm, requests))
	}
	i := 0 // the next of the entry's requests
	for _, p := range batch {
		if !p.lost {
			p.err = err
			if err == nil && p.request != nil {
				p.answer = o.requests[i].Answer()
				i++
			}
		}
		signal(p.done)
	}
}

// replicate appends an entry to the log, and waits until this node has applied it.
func (n *Node) replicate(r *raft.Raft, data []byte) (*outcome, error) {
	future := r.Apply(data, leaderWaitTime)
	switch err := n.await(future, 0); {
	case errors.Is(err, raft.ErrNotLeader), errors.Is(err, raft.ErrLeadershipTransferInProgress), errors.Is(err, raft.ErrEnqueueTimeout):
		// Raft returns these before it has put the entry in its log.
		return nil, errNotDone
	case err != nil:
		return nil, errUnknown
	}
	o, _ := future.Response().(*outcome)
	if o == nil {
		return nil, errUnknown
	}
	n.proposer.appliedTerm.Store(o.term)
	return o, nil
}

// tick commits the current time, in an entry that it shares with any waiting writes. A
// tick is safe to repeat, so every failure is errNotDone.
func (n *Node) tick(deadline time.Time) error {
	if n.submit(new(proposal), deadline) != nil {
		return errNotDone
	}
	return nil
}
