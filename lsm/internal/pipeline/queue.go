package pipeline

import (
	"cmp"
	"fmt"
	"runtime"
	"slices"
	"sync"
	"syscall"
	"time"

	"github.com/varve/varve/internal/format/batch"
)

const (
	// maxGroupBytes bounds the copy that joins a group, and what a small write can be made
	// to wait for.
	maxGroupBytes = 1 << 20
	// maxGroupsInFlight leaves room for a group that is being applied, two that share a
	// sync, and one that is being appended.
	maxGroupsInFlight = 4
	// minOverlapCost is the least work that repays a sync of its own, however fast the disk.
	minOverlapCost = 32 << 10
)

// goesAlone reports whether b is too large to share a group. No group of smaller
// batches is that large.
func goesAlone(b *batch.Batch) bool { return len(b.Data) > maxGroupBytes }

// errInterrupted is given to the other writers of a group whose leader panicked.
// Their writes may be in the log, which is true only of I/O errors, so it is one.
var errInterrupted = fmt.Errorf("varve: another write panicked in the commit that this one shared: %w", syscall.EIO)

// A Queue commits batches in groups, which share a frame of the log and a sync.
//
// The writer at the head of the queue leads: it takes its own batch and those behind it
// through the two stages, and then wakes their writers. There is no goroutine, and a
// writer that is alone waits for nobody.
//
// One group at a time is in the first stage. The next may start while earlier ones wait
// for their sync, but only if its work would take about as long as a sync does. Lighter
// writes wait until no group is in flight, so that those who have just been woken can join
// them. Otherwise the writers would split into two halves that take turns at the disk, and
// each sync would serve half as many.
//
// The stages and the guards run a user's code, which may panic. A panic in a guard
// reaches the writer that the guard belongs to. A panic in a stage reaches the
// leader, and the rest of its group fail with errInterrupted. Either way the lock
// is released and the lead is handed on.
type Queue struct {
	// Lock is held from the first Guard of a group to the end of its first stage.
	// It is taken before mu.
	Lock   sync.Locker
	Stages Stages

	idle sync.Pool // of writers; not global, since channels belong to a synctest bubble

	mu           sync.Mutex
	waiting      []*writer // for a group, in order
	waitingCost  int64
	waitingBytes int
	gathering    bool // a leader has been chosen, and has not finished the first stage
	inFlight     int  // groups that have a leader, and have not ended
	lastGroup    int  // how many writers the last group to end had
	syncCost     int64

	// These belong to the leader that is gathering.
	earlier []*batch.Batch
	joined  []byte
}

// Stages are what a Queue takes each group through. An error from either goes to all of
// the group's writers.
type Stages interface {
	// appendPending appends to dst the batches that have been through logGroup, and that
	// readers cannot see yet. It is called under the Queue's Lock.
	appendPending(dst []*batch.Batch) []*batch.Batch
	// logGroup is the first stage. It is called under the Queue's Lock, and is given the
	// group's batches as the log is to hold them. A group may have no batches.
	logGroup(g *group, logged []byte) error
	// completeGroup is the second stage, which follows if the first has succeeded. It is
	// called with no lock. It returns how long its sync took, or zero if it made none.
	completeGroup(g *group) (time.Duration, error)
}

// A Guard may refuse a batch at the last moment.
type Guard interface {
	// Check is given the commits that come earlier, and that readers cannot see yet.
	Check(earlier []*batch.Batch) error
}

// A writer is a call of Write.
type writer struct {
	batch  *batch.Batch
	logged []byte
	guard  Guard

	err      error
	panicked any       // what its guard panicked with, on the leader's goroutine
	wake     chan bool // true to lead, false when done

	// These are used only if it leads.
	members []*writer // itself first
	group   group
}

// Write returns once b has been through both stages, or the guard, if any, has refused
// it. The log is to hold b as logged.
func (q *Queue) Write(b *batch.Batch, logged []byte, guard Guard) error {
	w, ok := q.idle.Get().(*writer)
	if !ok {
		w = &writer{wake: make(chan bool, 1)}
	}
	w.batch, w.logged, w.guard = b, logged, guard
	q.mu.Lock()
	q.waiting = append(q.waiting, w)
	q.waitingCost += costOf(b.Load)
	q.waitingBytes += len(b.Data)
	q.chooseLeader()
	q.mu.Unlock()
	if leads := <-w.wake; leads {
		q.lead(w)
	}
	if w.panicked != nil {
		panic(w.panicked)
	}
	err := w.err
	w.reset()
	q.idle.Put(w)
	return err
}

// reset keeps only the buffers of w, so that the pool holds on to nobody's batch.
func (w *writer) reset() {
	clear(w.members)
	clear(w.group.batches)
	*w = writer{wake: w.wake, members: w.members[:0], group: group{batches: w.group.batches[:0]}}
}

// chooseLeader starts the next group, if the time has come for that. It needs q.mu.
func (q *Queue) chooseLeader() {
	if q.gathering || len(q.waiting) == 0 || q.inFlight == maxGroupsInFlight {
		return
	}
	heavy := q.waitingCost >= q.overlapCost() || q.waitingBytes > maxGroupBytes
	if q.inFlight > 0 && !heavy {
		return
	}
	q.gathering = true
	q.inFlight++
	q.waiting[0].wake <- true
}

// overlapCost returns the work that takes as long as a sync. It needs q.mu.
func (q *Queue) overlapCost() int64 { return max(q.syncCost, minOverlapCost) }

func (q *Queue) lead(leader *writer) {
	var syncTime time.Duration
	result := errInterrupted
	defer func() {
		if leader.group.published {
			result = nil // Even if the leader has panicked since, the others have succeeded.
		}
		q.finishGroup(leader.members, syncTime, result)
	}()
	if err := q.gatherAndLog(leader); err != nil {
		result = err
		return
	}
	syncTime, result = q.Stages.completeGroup(&leader.group)
}

// gatherAndLog makes up the group of a leader, and takes it through the first stage.
func (q *Queue) gatherAndLog(leader *writer) error {
	if q.removeLeader(leader) {
		// The writers just woken are likely to come straight back. Without
		// this they would miss the group, and half would always sit one out.
		runtime.Gosched()
	}
	defer q.endGathering()
	q.Lock.Lock()
	defer q.Lock.Unlock()
	q.earlier = q.Stages.appendPending(q.earlier[:0])
	defer func() { clear(q.earlier) }()

	// The leader is a group of one until its own guard has returned, so that a
	// panic there fails nobody else.
	if leader.guard != nil {
		leader.err = leader.guard.Check(q.earlier)
	}
	q.addFollowers(leader)
	if len(leader.members) == 1 && leader.err == nil {
		leader.group.add(leader.batch)
		return q.Stages.logGroup(&leader.group, leader.logged)
	}
	q.joined = q.joined[:0]
	for _, w := range leader.members {
		if w != leader && w.guard != nil {
			w.runGuard(q.earlier)
		}
		if w.err == nil && w.panicked == nil {
			leader.group.add(w.batch)
			q.earlier = append(q.earlier, w.batch)
			q.joined = append(q.joined, w.logged...)
		}
	}
	return q.Stages.logGroup(&leader.group, q.joined)
}

// removeLeader moves the leader from the head of the queue to its group. It reports
// whether other writers have just been woken.
func (q *Queue) removeLeader(leader *writer) (othersWoken bool) {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.moveToGroup(leader, 1)
	return q.inFlight == 1 && q.lastGroup > 1
}

// addFollowers extends the group of the leader up to maxGroupBytes. If the queue has the
// work of two syncs or more, it leaves half for a group that can overlap with this one.
func (q *Queue) addFollowers(leader *writer) {
	q.mu.Lock()
	defer q.mu.Unlock()
	bytes, cost := len(leader.batch.Data), costOf(leader.batch.Load)
	maxCost := cost + q.waitingCost
	if maxCost >= 2*q.overlapCost() {
		maxCost /= 2
	}
	followers := 0
	for _, w := range q.waiting {
		bytes += len(w.batch.Data)
		cost += costOf(w.batch.Load)
		if bytes > maxGroupBytes || cost > maxCost {
			break
		}
		followers++
	}
	q.moveToGroup(leader, followers)
}

// moveToGroup moves the first n of those who wait to the group of a leader. It needs q.mu.
func (q *Queue) moveToGroup(leader *writer, n int) {
	for _, w := range q.waiting[:n] {
		leader.members = append(leader.members, w)
		q.waitingCost -= costOf(w.batch.Load)
		q.waitingBytes -= len(w.batch.Data)
	}
	q.waiting = slices.Delete(q.waiting, 0, n)
}

// runGuard runs the guard of a follower, and keeps its error or its panic for it.
func (w *writer) runGuard(earlier []*batch.Batch) {
	defer func() { w.panicked = recover() }()
	w.err = w.guard.Check(earlier)
}

// endGathering lets the next group into the first stage.
func (q *Queue) endGathering() {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.gathering = false
	q.chooseLeader()
}

// finishGroup gives the members of a group its result, and hands the lead on.
func (q *Queue) finishGroup(members []*writer, syncTime time.Duration, result error) {
	for i, w := range members {
		w.err = cmp.Or(w.err, result)
		if i > 0 {
			w.wake <- false
		}
	}
	q.mu.Lock()
	defer q.mu.Unlock()
	if syncTime > 0 {
		// A unit of cost takes about a nanosecond. The mean moves by a quarter of each
		// difference, so that one slow sync changes little.
		q.syncCost += (syncTime.Nanoseconds() - q.syncCost) / 4
	}
	q.lastGroup = len(members)
	q.inFlight--
	q.chooseLeader()
}
