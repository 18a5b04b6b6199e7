package pipeline

import (
	"cmp"
	"fmt"
	"runtime"
	"sync"
	"syscall"

	"github.com/varve/varve/internal/format/batch"
)

// maxGroupBytes bounds the copy that joins a group, and what a small write can
// be made to wait for.
const maxGroupBytes = 1 << 20

// goesAlone reports whether b is too large to share a group. No group of smaller
// batches is that large.
func goesAlone(b *batch.Batch) bool { return len(b.Data) > maxGroupBytes }

// errInterrupted is given to the other writers of a group whose leader panicked.
// Their writes may be in the log, which is true only of I/O errors, so it is one.
var errInterrupted = fmt.Errorf("varve: another write panicked in the commit that this one shared: %w", syscall.EIO)

// A Queue commits batches in groups, one group at a time.
//
// The writer at the head of the queue leads: it commits its own batch joined
// with those behind it, wakes their writers, and hands the lead on. There is no
// goroutine, and a writer that is alone waits for nobody.
//
// Commit and the guards run a user's code, which may panic. A panic in a guard
// reaches the writer that the guard belongs to. A panic in Commit reaches the
// leader, and the rest of its group fail with errInterrupted. Either way the lock
// is released and the lead is handed on.
type Queue struct {
	// Lock is held from the first Guard of a group to the end of its Commit.
	// It is taken before mu.
	Lock sync.Locker
	// Commit is given each group. Its error goes to all of the group's writers.
	Commit func(*batch.Batch) error

	idle sync.Pool // of writers; not global, since channels belong to a synctest bubble

	mu      sync.Mutex
	waiting []*writer // the leader first

	// These belong to the leader.
	joined    batch.Batch
	group     []*writer // the start of waiting
	lastGroup int
}

// A Guard may refuse a batch at the last moment.
type Guard interface {
	// Check is given the writes that come earlier in the same group.
	Check(earlier *batch.Batch) error
}

type writer struct {
	batch    *batch.Batch
	guard    Guard
	err      error
	panicked any       // what its guard panicked with, on the leader's goroutine
	wake     chan bool // true to lead, false when done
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
	if w.panicked != nil {
		panic(w.panicked)
	}
	err := w.err
	*w = writer{wake: w.wake}
	q.idle.Put(w)
	return err
}

func (q *Queue) lead() {
	if q.lastGroup > 1 {
		// The writers just woken are likely to come straight back. Without
		// this they would miss the group, and half would always sit one out.
		runtime.Gosched()
	}
	result := errInterrupted
	defer func() { q.finishGroup(result) }()
	result = q.commitGroup()
}

func (q *Queue) commitGroup() error {
	q.Lock.Lock()
	defer q.Lock.Unlock()
	b := q.gather()
	if b.Entries == 0 {
		return nil
	}
	return q.Commit(b)
}

// finishGroup gives the group its result, and hands the lead on.
func (q *Queue) finishGroup(result error) {
	for i, w := range q.group {
		w.err = cmp.Or(w.err, result)
		if i > 0 {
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
	q.joined.Reset()
	q.group = q.group[:0]
	q.mu.Lock()
	leader := q.waiting[0]
	q.mu.Unlock()
	// The leader is a group of one until its own guard has returned, so that a
	// panic there fails nobody else.
	q.group = append(q.group, leader)
	if leader.guard != nil {
		leader.err = leader.guard.Check(&q.joined)
	}
	q.addFollowers()
	if leader.err == nil {
		if len(q.group) == 1 {
			return leader.batch
		}
		q.joined.Join(leader.batch)
	}
	for _, w := range q.group[1:] {
		if w.guard == nil || w.admittedAfter(&q.joined) {
			q.joined.Join(w.batch)
		}
	}
	return &q.joined
}

// addFollowers extends the group of the leader up to maxGroupBytes.
func (q *Queue) addFollowers() {
	q.mu.Lock()
	defer q.mu.Unlock()
	size := len(q.group[0].batch.Data)
	for _, w := range q.waiting[1:] {
		size += len(w.batch.Data)
		if size > maxGroupBytes {
			break
		}
		q.group = append(q.group, w)
	}
}

// admittedAfter runs the guard of a follower, and keeps its error or its panic for it.
func (w *writer) admittedAfter(earlier *batch.Batch) (admitted bool) {
	defer func() { w.panicked = recover() }()
	w.err = w.guard.Check(earlier)
	return w.err == nil
}
