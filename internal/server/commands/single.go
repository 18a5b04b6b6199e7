package commands

import (
	"context"
	"runtime"
	"sync"
	"time"

	"github.com/varve/varve/lsm"
)

// Single returns the Backend of a store that stands alone. It runs on the
// system's clock, as db must.
func Single(db *lsm.DB) Backend { return &single{store: NewStore(db, nil, wallClock)} }

// A single lets the writer that comes first commit for all who arrive meanwhile,
// so that they share a sync, and one that is alone never changes goroutine.
type single struct {
	store *Store

	mu      sync.Mutex
	leading bool
	waiting []*singleSession
	// The leader's:
	spare   []*singleSession
	group   []*Request
	crowded bool // there are several writers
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
	wake    chan bool // true: lead the next group
}

func (s *singleSession) Run(r *Request, guarded bool) error {
	if guarded {
		r.Watch = s.watch
	}
	if start := len(r.out.Bytes); !r.Writes() {
		// A watch that holds afterwards held at the moment of the read.
		s.store.Read(r, 0, false)
		if r.Watch != nil && r.Watch.Lost(wallClock()) {
			r.out.Bytes = r.out.Bytes[:start]
			r.Abort()
		}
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

func (s *singleSession) lead() {
	if s.crowded {
		runtime.Gosched() // those whose commands have arrived can still join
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
	// The last to be woken is the first to run.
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
