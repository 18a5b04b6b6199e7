package commands

import (
	"context"
	"runtime"
	"sync"
	"time"

	"github.com/varve/varve/lsm"
)

// Single returns the Backend of a store that is not part of a cluster. It uses the
// system's clock, and so must db.
func Single(db *lsm.DB) Backend { return &single{store: NewStore(db, nil, wallClock)} }

// A single is a Backend that does group commit. The first writer to arrive becomes the
// leader, and commits for all that are waiting, so that they share a sync. A writer that
// is alone never changes goroutine.
//
// mu guards leading and waiting, and is never held during a commit. There is at most one
// leader, and it is the first of waiting until it takes its group.
type single struct {
	store *Store

	mu      sync.Mutex
	leading bool
	waiting []*singleSession

	// Only the leader uses these.
	spare   []*singleSession // the last group, whose memory the next queue reuses
	group   []*Request
	crowded bool // there were several writers at the last commit
}

func wallClock() int64 { return time.Now().UnixMilli() }

func (s *single) Connect() Session { return &singleSession{single: s, wake: make(chan bool, 1)} }

func (s *single) Backup(ctx context.Context, dir string) error {
	return s.store.db.Checkpoint(ctx, dir)
}

func (s *single) Status() Status { return s.store.Status() }

func (s *single) EstimateKeys() (int64, error) {
	e, err := s.store.db.Estimate(lsm.Range{})
	return e.Keys, err
}

type singleSession struct {
	*single
	watch   *Watch
	request *Request
	err     error
	wake    chan bool // true to lead the next group; false once a leader has set err
}

func (s *singleSession) Run(r *Request, guarded bool) error {
	if guarded {
		r.Watch = s.watch
	}
	if !r.Writes() {
		s.read(r)
		return nil
	}
	s.request = r
	s.mu.Lock()
	lead := !s.leading
	s.leading = true
	s.waiting = append(s.waiting, s)
	s.mu.Unlock()
	if lead || <-s.wake {
		s.lead()
	}
	return s.err
}

// read answers from a snapshot, without waiting for the writers. It checks the watch
// afterwards: a watch that is intact then was intact at the moment of the read.
func (s *singleSession) read(r *Request) {
	start := len(r.out.Bytes)
	s.store.Read(r, 0, false)
	if r.Watch != nil && r.Watch.Lost(wallClock()) {
		r.out.Bytes = r.out.Bytes[:start]
		r.Abort()
	}
}

// lead commits the requests of all the waiting sessions, and appoints the next leader.
func (s *singleSession) lead() {
	if s.crowded {
		// Yielding lets the clients whose commands have already arrived join this group.
		runtime.Gosched()
	}
	s.mu.Lock()
	members := s.waiting
	s.waiting = s.spare[:0]
	s.mu.Unlock()
	s.group = s.group[:0]
	for _, m := range members {
		s.group = append(s.group, m.request)
	}
	s.err = s.store.Write(Group{Requests: s.group})
	for _, m := range members[1:] {
		m.err = s.err
		m.wake <- false
	}
	// The next leader is woken last, because the scheduler runs the goroutine that was
	// woken last before the others.
	s.mu.Lock()
	defer s.mu.Unlock()
	s.crowded = len(members)+len(s.waiting) > 1
	s.spare = members
	s.leading = len(s.waiting) > 0
	if s.leading {
		s.waiting[0].wake <- true
	}
}

func (s *singleSession) Watch(keys [][]byte) error {
	if s.watch == nil {
		s.watch = s.store.NewWatch()
	}
	return s.watch.Add(keys)
}

func (s *singleSession) Unwatch() {
	s.watch.Close()
	s.watch = nil
}

func (s *singleSession) Close() { s.Unwatch() }
