package cluster

import (
	"errors"
	"time"

	"github.com/varve/varve/internal/server/commands"
)

// A route takes one client's requests to the leader of one term, and holds its watch.
// It returns errNotDone only for what certainly was not.
type route interface {
	run(r *commands.Request, guarded bool, deadline time.Time) error
	watch(keys [][]byte, deadline time.Time) error
	unwatch()
	// broken reports whether the route can no longer be used.
	broken() bool
	close()
}

// A session follows the leadership on behalf of a client.
type session struct {
	node  *Node
	reign reign
	route route // or nil
	// A watch ends with its route, since nobody else knows what it has seen.
	watching, watchLost bool
}

// Connect starts the session of a client.
func (n *Node) Connect() commands.Session { return &session{node: n} }

func (s *session) Run(r *commands.Request, guarded bool) error {
	// A watch cannot see a write before it, so what is read under it must have them all.
	if m := s.node.machine; r.Stale && !s.watching && !r.Writes() && m.applied.Load() > 0 {
		m.data.Load().store.Read(r, s.node.cfg.Clock().UnixMilli(), false)
		return nil
	}
	return s.try(func(deadline time.Time) error {
		if guarded && s.watchLost {
			r.Abort()
			return nil
		}
		return s.route.run(r, guarded, deadline)
	})
}

func (s *session) Watch(keys [][]byte) error {
	err := s.try(func(deadline time.Time) error { return s.route.watch(keys, deadline) })
	s.watching = true
	return err
}

func (s *session) Unwatch() {
	if s.watching, s.watchLost = false, false; s.route != nil {
		s.route.unwatch()
	}
}

func (s *session) Close() {
	if s.route != nil {
		s.route.close()
		s.route, s.watchLost = nil, s.watching
	}
}

// try repeats what was not done, for a while. It never repeats what may have been.
func (s *session) try(do func(deadline time.Time) error) error {
	for deadline := time.Now().Add(patience); ; {
		err := s.findRoute(deadline)
		if err == nil {
			err = do(deadline)
		}
		if !errors.Is(err, errNotDone) || time.Now().After(deadline) || !pause(s.node.ctx, 10*time.Millisecond) {
			return err
		}
	}
}

func (s *session) findRoute(deadline time.Time) error {
	now := s.node.reign()
	switch {
	case now.leader == "":
		return errNotDone
	case s.route != nil && s.reign == now && !s.route.broken():
		return nil
	}
	if s.Close(); now.own {
		s.reign, s.route = now, &direct{node: s.node, term: now.term}
		return nil
	}
	conn, err := s.node.dial(now.leader, forClient, min(time.Until(deadline), electionTime))
	if err != nil {
		return errNotDone
	}
	s.reign, s.route = now, newForwarder(conn)
	return nil
}

// A direct is the route of a client at the leader.
type direct struct {
	node    *Node
	term    uint64
	watched *commands.Watch
}

func (d *direct) broken() bool {
	now := d.node.reign()
	return !now.own || now.term != d.term
}

func (d *direct) run(r *commands.Request, guarded bool, deadline time.Time) error {
	if !guarded && !r.Writes() {
		return d.read(r, deadline)
	}
	p := &proposal{term: d.term}
	if guarded {
		if p.watch = d.watched; p.watch == nil {
			r.Abort()
			return nil
		}
	}
	p.request = r.Append(make([]byte, 0, r.Bytes()+8))
	if err := d.node.submit(p, deadline); err != nil {
		return err
	}
	if p.lost {
		r.Abort()
		return nil
	}
	return r.Adopt(p.answer)
}

// read needs a tick only if the time since the last entry makes a difference. To say
// that a key has expired, without one, would let an entry with an earlier time revive it.
func (d *direct) read(r *commands.Request, deadline time.Time) error {
	n := d.node
	if err := n.confirmLead(d.term, deadline); err != nil {
		return err
	}
	if n.machine.data.Load().store.Read(r, n.cfg.Clock().UnixMilli(), true) {
		return nil
	}
	if err := n.tick(deadline); err != nil {
		return err
	}
	n.machine.data.Load().store.Read(r, 0, false)
	return nil
}

// watch reads first, so that a key that has already expired is seen to have.
func (d *direct) watch(keys [][]byte, deadline time.Time) error {
	if err := d.read(commands.Probe(keys), deadline); err != nil {
		return err
	}
	if d.watched == nil {
		d.watched = d.node.machine.data.Load().store.NewWatch()
	}
	return d.watched.Add(keys)
}

func (d *direct) unwatch() {
	d.watched.Close()
	d.watched = nil
}

func (d *direct) close() { d.unwatch() }
