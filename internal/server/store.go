package server

import (
	"errors"
	"sync"
	"sync/atomic"

	"github.com/varve/varve/kv"
	"github.com/varve/varve/lsm"
)

const (
	// A request is left part-answered once its replies pass pauseReplyBytes, or its
	// group has read and written pauseValueBytes. The members of a cluster must agree
	// on these, and on maxReplyBytes, so they are part of the format of its log.
	pauseReplyBytes = 1 << 20
	pauseValueBytes = 64 << 20
	maxReplyBytes   = 1 << 30 // of one command or transaction
)

// A Store runs requests on the keys of a DB that have a prefix. Nothing else may
// write those keys meanwhile.
type Store struct {
	// GrownBytes is how long APPEND and SETRANGE may make a value.
	GrownBytes int

	db      *lsm.DB
	prefix  []byte
	clock   func() int64
	cursors cursors
	failed  atomic.Int64 // commits

	// mu is held from a group's first read to its commit. So groups never conflict,
	// and a write is either visible before a Watch begins or is seen by it.
	mu      sync.Mutex
	watched map[string]map[*Watch]struct{}
}

// NewStore returns a Store of the keys under prefix. The clock is db's, in Unix
// milliseconds.
func NewStore(db *lsm.DB, prefix []byte, clock func() int64) *Store {
	return &Store{GrownBytes: kv.MaxValueBytes, db: db, prefix: prefix, clock: clock, watched: map[string]map[*Watch]struct{}{}}
}

// Status returns the state of the store.
func (s *Store) Status() Status {
	stats := s.db.Stats()
	return Status{Store: stats, Problem: stats.Degraded, FailedCommits: s.failed.Load()}
}

var calls = sync.Pool{New: func() any { return &call{view: new(view)} }}

func (s *Store) newCall(r lsm.Reader, txn *lsm.Txn) *call {
	c := calls.Get().(*call)
	c.store, c.reader, c.txn, c.now = s, r, txn, s.clock()
	return c
}

func (c *call) release() {
	if *c.view, *c = (view{key: c.key, value: c.value}), (call{view: c.view}); cap(c.key)+cap(c.value) <= pauseReplyBytes {
		calls.Put(c)
	}
}

// Read answers a request that does not write, at a time or at the store's, whichever
// is later. If exact is set and a later time has made a difference, it answers
// nothing and returns false.
func (s *Store) Read(r *Request, at int64, exact bool) bool {
	snapshot := s.db.Snapshot()
	defer func() { _ = snapshot.Close() }() // it returns nil
	c, start := s.newCall(snapshot, nil), len(r.out.Bytes)
	defer c.release()
	c.ahead, c.now, c.life = at > c.now, max(at, c.now), r.life
	for r.answered < len(r.steps) && len(r.out.Bytes)-start < pauseReplyBytes {
		_ = c.runUnit(r) // the error is in the reply
	}
	if exact && c.ahead && c.timeMattered {
		r.out.Bytes, r.answered = r.out.Bytes[:start], 0
		return false
	}
	return true
}

// runUnit answers r's next command or transaction. If the store fails, that is the
// one reply, and is returned too.
func (c *call) runUnit(r *Request) error {
	unit, start := r.unitAt(r.answered), len(r.out.Bytes)
	c.out, c.err = &r.out, nil
	// What differs between members has a budget of its own, or a write could be
	// refused on only some of them.
	room, varyingRoom := maxReplyBytes, maxReplyBytes/4
	for i := 0; i < len(unit) && c.err == nil; i++ {
		if s := &unit[i]; s.cmd != nil && s.cmd.varies {
			c.runStep(s, &varyingRoom)
		} else {
			c.runStep(s, &room)
		}
	}
	if r.answered += len(unit); c.err != nil {
		r.out.Bytes, r.undone = r.out.Bytes[:start], true
		r.out.Error(ErrorText(c.err))
	}
	return c.err
}

func (c *call) runStep(s *step, room *int) {
	start := len(c.out.Bytes)
	switch c.out.V3 = s.v3; s.kind {
	case transactionStep:
		c.out.Array(s.size)
	case replyStep:
		c.out.Bytes = append(c.out.Bytes, s.args[0]...)
	case commandStep:
		c.name, c.args, c.outLimit = s.cmd.name, s.args[1:], start+*room
		if err := s.cmd.run(c); err != nil {
			c.out.Bytes = c.out.Bytes[:start]
			c.out.Error(ErrorText(err))
		}
	}
	*room -= len(c.out.Bytes) - start
}

// A Group is requests to answer in order, with one commit.
type Group struct {
	Requests []*Request
	// Replicated, if set, adds to the commit. It also means that the outcome must
	// not depend on this machine, so a failure of the disk is returned, with nothing
	// done, and is not made a reply.
	Replicated func(*lsm.Txn) error
}

// A unit names a command or a transaction of a group.
type unit struct {
	request *Request
	step    int
}

// An attempt is one run of a group. If a unit fails after it has written, there is
// another in which it does nothing. If the commit fails there is one with no puts,
// since a full disk may still take deletes, and then one with no writes.
type attempt struct {
	Group
	failed map[unit]error
	refused
}

// Write answers the requests of g, or at least the start of the first.
func (s *Store) Write(g Group) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	a, starts := attempt{Group: g}, make([]int, 0, 64)
	for _, r := range g.Requests {
		starts = append(starts, len(r.out.Bytes))
	}
	for {
		again, err := s.try(&a)
		if !again && err == nil {
			return nil
		}
		for i, r := range g.Requests {
			r.out.Bytes, r.answered, r.undone = r.out.Bytes[:starts[i]], 0, false
		}
		if err != nil {
			return err
		}
	}
}

func (s *Store) try(a *attempt) (again bool, err error) {
	txn := s.db.Begin()
	defer func() { _ = txn.Rollback() }() // it returns nil
	// The group happens at the moment when it begins. A key that expires meanwhile is
	// no reason to run it again, which might never end.
	txn.IgnoreConflicts()
	c := s.newCall(txn, txn)
	defer c.release()
	if c.refused = a.refused; a.Replicated != nil {
		// First, since the requests may fill the transaction.
		if err := a.Replicated(txn); err != nil {
			return false, err
		}
	}
	for _, r := range a.Requests {
		if again, err := a.answer(c, r); again || err != nil {
			return again, err
		}
	}
	if err = txn.Commit(); err == nil {
		for w := range c.touched {
			w.changed = true
		}
		return false, nil
	}
	if a.putErr == nil {
		s.failed.Add(1)
	}
	switch {
	case a.Replicated != nil || c.puts+c.deletes == 0:
		return false, err
	case c.puts > 0:
		a.putErr = err
	default:
		a.putErr, a.deleteErr = err, err
	}
	return true, nil
}

func (a *attempt) answer(c *call, r *Request) (again bool, err error) {
	for start := len(r.out.Bytes); r.answered < len(r.steps) && len(r.out.Bytes)-start < pauseReplyBytes && c.valueBytes < pauseValueBytes; {
		u, writes := unit{r, r.answered}, c.puts+c.deletes
		if _, touched := c.touched[r.Watch]; r.Watch != nil && (touched || r.Watch.lost(c.now)) {
			r.Abort()
			break
		}
		if err := a.failed[u]; err != nil {
			r.out.Error(ErrorText(err))
			r.answered, r.undone = r.answered+len(r.unitAt(u.step)), true
			continue
		}
		switch err := c.runUnit(r); {
		case err != nil && a.Replicated != nil && !errors.Is(err, lsm.ErrTooLarge):
			return false, err
		case err != nil && c.puts+c.deletes > writes:
			if a.failed == nil {
				a.failed = map[unit]error{}
			}
			a.failed[u] = err
			return true, nil
		}
	}
	return false, nil
}
