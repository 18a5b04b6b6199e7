package cluster

import (
	"errors"
	"time"

	"github.com/varve/varve/internal/server/commands"
)

// A route takes one client's requests to the leader of one term, and holds the client's
// watch there. It returns errNotDone only for a request that certainly had no effect.
type route interface {
	run(r *commands.Request, guarded bool, deadline time.Time) error
	watch(keys [][]byte, deadline time.Time) error
	unwatch()
	// broken reports whether the route can no longer be used.
	broken() bool
	close()
}

// A session is the commands.Session of one client. It finds a new route whenever the
// leader changes.
type session struct {
	node       *Node
	leadership leadership
	route      route // or nil
	// A watch is lost when its route closes, since only that leader knows which writes
	// it has seen.
	watching, watchLost bool
}

// Connect starts the session of a client.
func (n *Node) Connect() commands.Session { return &session{node: n} }

func (s *session) Run(r *commands.Request, guarded bool) error {
	// A watch notices only the writes that come after it, so a read under a watch must
	// see all the earlier ones, and cannot be stale.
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
	s.watching = false
	s.watchLost = false
	if s.route != nil {
		s.route.unwatch()
	}
}

func (s *session) Close() {
	if s.route != nil {
		s.route.close()
		s.route = nil
		s.watchLost = s.watching
	}
}

// try calls do with a route, and retries for up to leaderWaitTime while it returns
// errNotDone. It never retries a request that may have taken effect.
func (s *session) try(do func(deadline time.Time) error) error {
	deadline := time.Now().Add(leaderWaitTime)
	for {
		err := s.findRoute(deadline)
		if err == nil {
			err = do(deadline)
		}
		if !errors.Is(err, errNotDone) || time.Now().After(deadline) || !sleep(s.node.ctx, 10*time.Millisecond) {
			return err
		}
	}
}

// findRoute ensures that s.route leads to the current leader.
func (s *session) findRoute(deadline time.Time) error {
	now := s.node.leadership()
	switch {
	case now.leader == "":
		return errNotDone
	case s.route != nil && s.leadership == now && !s.route.broken():
		return nil
	}
	s.Close()
	if now.own {
		s.leadership = now
		s.route = &localRoute{node: s.node, term: now.term}
		return nil
	}
	conn, err := s.node.dial(now.leader, forClient, min(time.Until(deadline), electionTime))
	if err != nil {
		return errNotDone
	}
	s.leadership = now
	s.route = newForwarder(conn)
	return nil
}

// A localRoute is the route of a client whose node is the leader.
type localRoute struct {
	node    *Node
	term    uint64
	watched *commands.Watch
}

func (d *localRoute) broken() bool {
	now := d.node.leadership()
	return !now.own || now.term != d.term
}

func (d *localRoute) run(r *commands.Request, guarded bool, deadline time.Time) error {
	if !guarded && !r.Writes() {
		return d.read(r, deadline)
	}
	p := &proposal{term: d.term}
	if guarded {
		p.watch = d.watched
		if p.watch == nil {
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

// read answers a linearizable read, usually without a log entry.
//
// If a key that the read touches has expired since the last entry, the leader first
// commits the current time, so that all nodes agree. Otherwise a later leader with a
// slower clock could bring back a key that a client has seen expire. The same goes for
// any other reply that depends on the time.
func (d *localRoute) read(r *commands.Request, deadline time.Time) error {
	n := d.node
	if err := n.confirmLeadership(d.term, deadline); err != nil {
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

// watch reads the keys first, which commits the expiry of any that are overdue. Such a
// key is then watched as absent, and does not break the watch at the next entry.
func (d *localRoute) watch(keys [][]byte, deadline time.Time) error {
	if err := d.read(commands.Probe(keys), deadline); err != nil {
		return err
	}
	if d.watched == nil {
		d.watched = d.node.machine.data.Load().store.NewWatch()
	}
	return d.watched.Add(keys)
}

func (d *localRoute) unwatch() {
	d.watched.Close()
	d.watched = nil
}

func (d *localRoute) close() { d.unwatch() }
