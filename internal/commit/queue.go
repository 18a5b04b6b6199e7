// Package commit lets concurrent writers share one sync.
package commit

import (
	"cmp"
	"runtime"
	"sync"

	"github.com/varve/varve/internal/batch"
)

// maxGroupBytes bounds the copy that joins a group, and what a small write can
// be made to wait for.
const maxGroupBytes = 1 << 20

// A Queue commits batches in groups, one group at a time.
//
// The writer at the head of the queue leads: it commits its own batch joined
// with those behind it, wakes their writers, and hands the lead on. There is no
// goroutine, and a writer that is alone waits for nobody.
type Queue struct {
	// Lock is held from the first Guard of a group to the end of its Commit.
	Lock sync.Locker
	// Commit is given each group. Its error goes to all of the group's writers.
	Commit func(*batch.Batch) error

	idle sync.Pool // of writers; not global, since channels belong to a synctest bubble

	mu      sync.Mutex
	waiting []*writer // the leader first

	// The leader's:
	joined    batch.Batch
	group     []*writer
	lastGroup int
}

// A Guard may refuse a batch at the last moment.
type Guard interface {
	// Check is given the writes that come earlier in the same group.
	Check(earlier *batch.Batch) error
}

type writer struct {
	batch *batch.Batch
	guard Guard
	err   error
	wake  chan bool // true to lead, false when done
}

// Write returns once b has been through Commit, or the guard, if any, has
// refused it.
func (q *Queue) Write(b *batch.Batch, guard Guard) error {
	w, ok := q.idle.Get().(*writer)
	if !ok {
		w = &writer{wake: make(chan bool, 1)}
	}
	w.batch, w.guard = b, guard
	q.mu.Lock()
	q.waiting = append(q.waiting, w)
	first := len(q.waiting) == 1
	q.mu.Unlock()
	if first || <-w.wake {
		q.lead()
	}
	err := w.err
	w.batch, w.guard, w.err = nil, nil, nil
	q.idle.Put(w)
	return err
}

func (q *Queue) lead() {
	if q.lastGroup > 1 {
		// The writers just woken are likely to come straight back. Without
		// this they would miss the group, and half would always sit one out.
		runtime.Gosched()
	}
	var err error
	q.Lock.Lock()
	if b := q.gather(); b.Entries > 0 {
		err = q.Commit(b)
	}
	q.Lock.Unlock()
	for i, w := range q.group {
		if w.err = cmp.Or(w.err, err); i > 0 {
			w.wake <- false
		}
	}
	q.mu.Lock()
	defer q.mu.Unlock()
	q.lastGroup = len(q.group)
	q.waiting = q.waiting[:copy(q.waiting, q.waiting[len(q.group):])]
	if len(q.waiting) > 0 {
		q.waiting[0].wake <- true
	}
}

// gather sets q.group and returns as one the batches that their guards admit.
func (q *Queue) gather() *batch.Batch {
	q.mu.Lock()
	first := q.waiting[0].batch
	n, size := 1, len(first.Data)
	for ; n < len(q.waiting); n++ {
		if size += len(q.waiting[n].batch.Data); size > maxGroupBytes {
			break
		}
	}
	q.group = append(q.group[:0], q.waiting[:n]...)
	q.mu.Unlock()
	q.joined.Reset()
	for _, w := range q.group {
		if w.guard != nil {
			w.err = w.guard.Check(&q.joined)
		}
		if w.err == nil && n == 1 {
			return first
		} else if w.err == nil {
			q.joined.Join(w.batch)
		}
	}
	return &q.joined
}
