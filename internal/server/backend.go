package server

import (
	"context"
	"runtime"
	"sync"
	"time"

	"github.com/varve/varve/lsm"
)

// A Backend holds the data: a single store, or a member of a cluster.
type Backend interface {
	// Connect starts the session of one client.
	Connect() Session
	// Backup copies the clients' keys to a new store.
	Backup(ctx context.Context, dir string) error
	Status() Status
	// EstimateKeys returns about how many keys there are.
	EstimateKeys() (int64, error)
}

// A Session serves one goroutine.
type Session interface {
	// Run answers some or none of r, under the watch if there is one and guarded is
	// set. An error answers nothing, and is the reply to all.
	Run(r *Request, guarded bool) error
	Watch(keys [][]byte) error
	Unwatch()
	Close()
}

// A Status is the state of a Backend.
type Status struct {
	Store         lsm.Stats
	FailedCommits int64
	Problem       error          // why it cannot serve in full, or nil
	Cluster       *ClusterStatus // nil for a single store
}

// A ClusterStatus is a member's view of its cluster.
type ClusterStatus struct {
	Node    string `json:"node"`
	Role    string `json:"role"`
	Leader  string `json:"leader"`
	Term    uint64 `json:"term"`
	Applied uint64 `json:"applied"`
	// Lag is how many of the entries that the leader is known to have committed
	// are not applied here.
	Lag uint64 `json:"lag"`
}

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
		if s.store.Read(r, 0, false); r.Watch != nil && r.Watch.Lost(wallClock()) {
			r.out.Bytes = r.out.Bytes[:start]
			r.Abort()
		}
		return nil
	}
	s.request = r
	s.mu.Lock()
	lead := !s.leading
	s.leading, s.waiting = true, append(s.waiting, s)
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
	if s.spare, s.leading = members, len(s.waiting) > 0; s.leading {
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
