package scheduler

import (
	"context"
	"errors"
	"log/slog"
	"time"

	"github.com/varve/varve/kv"
	"github.com/varve/varve/lsm/internal/storeerr"
)

// A Step does one piece of a worker's work, and reports whether there may be more.
type Step func(ctx context.Context) (more bool, err error)

// A Worker is a goroutine that does one kind of work in steps. A failed step is tried
// again after a pause, and at once for anyone who waits for it, so a store carries on
// as soon as its disk does. A step may leave long work to another goroutine, with Detach.
type Worker struct {
	s    *Scheduler
	name string
	wake chan struct{}

	// Under s.mu:
	started bool
	busy    bool   // running, or about to
	begun   uint64 // steps are numbered from 1
	ended   uint64 // the last step that ended
	failed  uint64 // the last step that failed
	err     error  // of the last step, or of a detached task that failed before this step

	detached    int   // how many tasks of Detach are running
	detachedErr error // of one that has failed since the last step began
}

func newWorker(s *Scheduler, name string) *Worker {
	return &Worker{s: s, name: name, wake: make(chan struct{}, 1)}
}

// Start runs step, at once and then whenever the worker is woken, until the scheduler stops.
func (w *Worker) Start(step Step) {
	w.s.mu.Lock()
	w.started = true
	w.wakeLocked()
	w.s.mu.Unlock()
	w.s.Go(func(ctx context.Context) { w.run(ctx, step) })
}

// Wake makes the worker take another step. It does nothing before Start.
func (w *Worker) Wake() {
	w.s.mu.Lock()
	defer w.s.mu.Unlock()
	w.wakeLocked()
}

func (w *Worker) wakeLocked() {
	if !w.started {
		return
	}
	w.busy = true
	select {
	case w.wake <- struct{}{}:
	default: // It has been woken already.
	}
}

func (w *Worker) run(ctx context.Context, step Step) {
	const firstPause, maxPause = 10 * time.Millisecond, 5 * time.Second
	var pause time.Duration // zero unless the last step failed
	var retry <-chan time.Time
	for {
		select {
		case <-ctx.Done():
			return
		case <-w.wake:
		case <-retry:
		}
		if err := w.beginStep(); err != nil && pause == 0 {
			w.logFailure(err)
			pause = firstPause
		}
		more, err := step(ctx)
		if ctx.Err() != nil {
			return
		}
		w.endStep(more, err)

		// Only the first failure of a series is logged, and then its end.
		switch {
		case err != nil && pause == 0:
			w.logFailure(err)
		case err == nil && pause != 0:
			w.s.cfg.Info(w.name + " resumed")
		}
		retry = nil
		if err == nil {
			pause = 0
			continue
		}
		pause = min(max(2*pause, firstPause), maxPause)
		if !errors.Is(err, kv.ErrCorrupt) { // Damage does not go away with time.
			retry = time.After(pause)
		}
	}
}

func (w *Worker) logFailure(err error) {
	w.s.cfg.Log(slog.LevelError, w.name+" failed", slog.Any("error", err))
}

// beginStep returns the error of a detached task that has failed since the last call.
func (w *Worker) beginStep() (detachedErr error) {
	w.s.mu.Lock()
	defer w.s.mu.Unlock()
	w.busy = true
	w.begun++
	detachedErr, w.detachedErr = w.detachedErr, nil
	if detachedErr != nil {
		w.err = detachedErr
	}
	return detachedErr
}

// Detach runs task on a goroutine of its own, and wakes the worker when it ends. It reports
// false, and runs nothing, if the scheduler has stopped.
//
// If task fails, Err returns its error during the next step. That step should do the work
// again without Detach, since only the result of a step sets the pause before another try,
// or ends an Await.
func (w *Worker) Detach(task func(context.Context) error) bool {
	if !w.s.admit() {
		return false
	}
	w.s.mu.Lock()
	w.detached++
	w.s.mu.Unlock()
	go func() {
		defer w.s.tasks.Done()
		w.endDetached(task(w.s.ctx))
	}()
	return true
}

func (w *Worker) endDetached(err error) {
	w.s.mu.Lock()
	defer w.s.mu.Unlock()
	w.detached--
	if err != nil && !w.s.Stopped() {
		w.detachedErr = err
	}
	w.wakeLocked()
	w.s.notify()
}

func (w *Worker) endStep(more bool, err error) {
	w.s.mu.Lock()
	defer w.s.mu.Unlock()
	w.busy = len(w.wake) > 0
	w.ended = w.begun
	w.err = err
	if err != nil {
		w.failed = w.begun
	} else if more {
		w.wakeLocked()
	}
	w.s.notify()
}

// Err returns the error of the last step.
func (w *Worker) Err() error {
	w.s.mu.Lock()
	defer w.s.mu.Unlock()
	return w.err
}

// SetErr records the result of a step that was taken before Start, as in recovery.
func (w *Worker) SetErr(err error) {
	w.s.mu.Lock()
	defer w.s.mu.Unlock()
	w.err = err
}

// Await wakes the worker, and waits until its work makes done true. It gives up if a
// step that began after the call fails. No lock of the scheduler is held during done.
func (w *Worker) Await(ctx context.Context, done func() bool) error {
	if done() {
		return nil
	}
	s := w.s
	stopWatching := context.AfterFunc(ctx, s.Notify)
	defer stopWatching()
	s.mu.Lock()
	firstStep := w.begun + 1
	w.wakeLocked()
	s.mu.Unlock()
	for {
		// The count of changes is read before the condition, so a change that comes
		// after the condition has been looked at is not slept through.
		seen, err := w.reasonToGiveUp(ctx, firstStep)
		if done() {
			return nil
		}
		if err != nil {
			return err
		}
		s.mu.Lock()
		for s.changes == seen {
			s.changed.Wait()
		}
		s.mu.Unlock()
	}
}

// reasonToGiveUp also returns the count of changes at the time of its answer.
func (w *Worker) reasonToGiveUp(ctx context.Context, firstStep uint64) (changes uint64, err error) {
	w.s.mu.Lock()
	defer w.s.mu.Unlock()
	switch {
	case w.s.Stopped():
		err = storeerr.ErrClosed
	case ctx.Err() != nil:
		err = ctx.Err()
	case w.failed >= firstStep:
		err = w.err
	}
	return w.s.changes, err
}

// AwaitStep waits for the end of the step that is under way, if there is one.
func (w *Worker) AwaitStep(ctx context.Context) error {
	w.s.mu.Lock()
	step := w.begun
	w.s.mu.Unlock()
	return w.awaitEndOf(ctx, step)
}

// AwaitNextStep wakes the worker, and waits for the end of a step that begins after the call.
func (w *Worker) AwaitNextStep(ctx context.Context) error {
	w.s.mu.Lock()
	step := w.begun + 1
	w.s.mu.Unlock()
	return w.awaitEndOf(ctx, step)
}

func (w *Worker) awaitEndOf(ctx context.Context, step uint64) error {
	return w.Await(ctx, func() bool {
		w.s.mu.Lock()
		defer w.s.mu.Unlock()
		return w.ended >= step
	})
}
