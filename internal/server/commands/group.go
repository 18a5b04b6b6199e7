package commands

import (
	"errors"

	"github.com/varve/varve/lsm"
)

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
	a := attempt{Group: g}
	starts := make([]int, 0, 64)
	for _, r := range g.Requests {
		starts = append(starts, len(r.out.Bytes))
	}
	for {
		again, err := s.try(&a)
		if !again && err == nil {
			return nil
		}
		for i, r := range g.Requests {
			r.out.Bytes = r.out.Bytes[:starts[i]]
			r.answered = 0
			r.undone = false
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
	c.refused = a.refused
	if a.Replicated != nil {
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
		a.putErr = err
		a.deleteErr = err
	}
	return true, nil
}

func (a *attempt) answer(c *call, r *Request) (again bool, err error) {
	for start := len(r.out.Bytes); r.answered < len(r.steps) && len(r.out.Bytes)-start < pauseReplyBytes && c.valueBytes < pauseValueBytes; {
		u := unit{r, r.answered}
		writes := c.puts + c.deletes
		if _, touched := c.touched[r.Watch]; r.Watch != nil && (touched || r.Watch.lost(c.now)) {
			r.Abort()
			break
		}
		if err := a.failed[u]; err != nil {
			r.out.Error(ErrorText(err))
			r.answered = r.answered + len(r.unitAt(u.step))
			r.undone = true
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
