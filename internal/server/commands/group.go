package commands

import (
	"errors"

	"github.com/varve/varve/lsm"
)

// A Group is a list of requests that are answered in order, with one commit.
type Group struct {
	Requests []*Request
	// Replicated, if set, adds the cluster's own writes to the commit. It also means
	// that the outcome must not depend on this machine. A failure of the disk is then
	// returned, with nothing done, instead of becoming a reply.
	Replicated func(*lsm.Txn) error
}

// A unit names a command or a transaction of a group.
type unit struct {
	request *Request
	step    int
}

// An attempt is the state that carries over from one run of a group to the next. A group
// runs again in two cases. If a unit fails after it has written, its writes cannot be
// taken out of the transaction, so the group runs again without it. If the commit fails,
// the group runs again with puts refused, since a full disk may still take deletes, and
// then with all writes refused, so that its reads are still answered.
type attempt struct {
	Group
	failed map[unit]error // the units to skip, with their replies
	writeErrors
}

// Write answers the requests of g, or at least the start of the first. If it returns an
// error, it has answered and written nothing.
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

// try runs the group once, and commits it. It reports whether the group must run again.
func (s *Store) try(a *attempt) (again bool, err error) {
	txn := s.db.Begin()
	defer func() { _ = txn.Rollback() }() // It cannot fail.
	// The group happens at the moment when it begins. A key that expires meanwhile is
	// no reason to run it again, which might never end.
	txn.IgnoreConflicts()
	c := s.newCall(txn, txn)
	defer c.release()
	c.writeErrors = a.writeErrors
	if a.Replicated != nil {
		// This comes first, since the requests may fill the transaction to its limit.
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
		// Refusing writes is not allowed, or would change nothing.
		return false, err
	case c.puts > 0:
		a.putErr = err
	default:
		a.putErr = err
		a.deleteErr = err
	}
	return true, nil
}

// answer runs the units of one request, until it is finished or a limit pauses it.
func (a *attempt) answer(c *call, r *Request) (again bool, err error) {
	start := len(r.out.Bytes)
	for r.answered < len(r.steps) && len(r.out.Bytes)-start < pauseReplyBytes && c.valueBytes < pauseValueBytes {
		u := unit{r, r.answered}
		writes := c.puts + c.deletes
		// An earlier request of this group may have written a watched key. The watch
		// itself learns of that only at the commit.
		if _, touched := c.touched[r.Watch]; r.Watch != nil && (touched || r.Watch.lost(c.now)) {
			r.Abort()
			break
		}
		if err := a.failed[u]; err != nil {
			r.out.Error(ErrorText(err))
			r.answered += len(r.unitAt(u.step))
			r.undone = true
			continue
		}
		switch err := c.runUnit(r); {
		case err != nil && a.Replicated != nil && !errors.Is(err, lsm.ErrTooLarge):
			// ErrTooLarge is the only failure that every member would also meet.
			return false, err
		case err != nil && c.puts+c.deletes > writes:
			// The transaction holds a part of the unit's writes.
			if a.failed == nil {
				a.failed = map[unit]error{}
			}
			a.failed[u] = err
			return true, nil
		}
	}
	return false, nil
}
