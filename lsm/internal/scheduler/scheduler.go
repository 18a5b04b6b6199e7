// Package scheduler runs a store's background goroutines, and decides when others must
// wait for them.
//
// It knows when work should happen, and nothing of what the work is. The write pipeline
// gives it the flusher's step, and the compactor its own.
package scheduler

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"

	"github.com/varve/varve/lsm/internal/config"
	"github.com/varve/varve/lsm/internal/storeerr"
)

// A Scheduler owns a store's goroutines and long calls, its two workers, its idleness
// and its throttle. It is safe for any number of goroutines.
//
// Invariants:
//
//   - Stop waits for every goroutine and long call that it let in, and lets none in later.
//   - Whatever a waiter may be waiting for is followed by a call to notify, or Notify.
//   - With no writes, every goroutine that it runs for itself ends up blocked, with no timer.
//
// Its one lock, mu, is the last that anyone takes: it is never held across a call out of
// this package. So a caller may hold any other lock, even while it waits here, as long
// as the work that it waits for does not need that lock.
type Scheduler struct {
	stopped atomic.Bool // set under mu
	cfg     *config.Config
	ctx     context.Context // ends with Stop
	cancel  context.CancelFunc

	// Flusher turns sealed memtables into tables, and Compactor merges tables.
	Flusher, Compactor *Worker
	activity           Alarm // set by each write, and by whatever else calls for housekeeping

	_     [64]byte // Every get reads stopped, so the fields that change keep off its cache line.
	tasks sync.WaitGroup

	mu      sync.Mutex
	changed sync.Cond
	changes uint64 // counts the broadcasts of changed
	pacing
	idleness
}

// New returns a scheduler with nothing running.
func New(cfg *config.Config) *Scheduler {
	s := &Scheduler{cfg: cfg}
	s.ctx, s.cancel = context.WithCancel(context.Background())
	s.changed.L = &s.mu
	s.Flusher = newWorker(s, "flush")
	s.Compactor = newWorker(s, "compaction")
	s.activity.Init()
	return s
}

// Stopped reports whether the store has begun to close.
func (s *Scheduler) Stopped() bool { return s.stopped.Load() }

// Stop ends all waits, cancels the goroutines and long calls, and waits for them.
func (s *Scheduler) Stop() {
	s.mu.Lock()
	s.stopped.Store(true)
	s.notify()
	s.mu.Unlock()
	s.cancel()
	s.tasks.Wait()
}

// admit counts a task, unless the scheduler has stopped.
func (s *Scheduler) admit() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.Stopped() {
		return false
	}
	s.tasks.Add(1)
	return true
}

// Go runs task on a goroutine, with a context that ends at Stop. It reports false, and
// runs nothing, if the scheduler has stopped.
func (s *Scheduler) Go(task func(context.Context)) bool {
	if !s.admit() {
		return false
	}
	go func() {
		defer s.tasks.Done()
		task(s.ctx)
	}()
	return true
}

// Call runs a long call on the caller's goroutine, with a context that also ends at
// Stop. The store's views and files stay open until it returns.
func (s *Scheduler) Call(ctx context.Context, call func(context.Context) error) error {
	if !s.admit() {
		return storeerr.ErrClosed
	}
	defer s.tasks.Done()
	if err := ctx.Err(); err != nil {
		return err
	}
	inner, cancel := context.WithCancel(ctx)
	defer cancel()
	stopWatching := context.AfterFunc(s.ctx, cancel)
	defer stopWatching()
	err := call(inner)
	if errors.Is(err, context.Canceled) && ctx.Err() == nil {
		return storeerr.ErrClosed // It was Stop that cancelled it, and not the caller.
	}
	return err
}

// Context returns one that ends at Stop.
func (s *Scheduler) Context() context.Context { return s.ctx }

// Notify makes those who are in Worker.Await look at their conditions again. The end of
// a step does that too, so it is for a change that should not wait for that.
func (s *Scheduler) Notify() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.notify()
}

// notify needs s.mu.
func (s *Scheduler) notify() {
	s.changes++
	s.changed.Broadcast()
}

// Status reports whether background work is running or due, and why it is failing.
func (s *Scheduler) Status() (busy bool, failure error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	busy = s.Flusher.busy || s.Compactor.busy || s.Compactor.detached > 0 || s.watching || s.activity.isSet.Load()
	return busy, errors.Join(s.Flusher.err, s.Compactor.err)
}
