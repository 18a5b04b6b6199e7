package scheduler

import (
	"context"
	"errors"
	"log/slog"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/varve/varve/kv"
	"github.com/varve/varve/lsm/internal/config"
	"github.com/varve/varve/lsm/internal/storeerr"
)

var errDisk = errors.New("the disk has failed")

// inBubble runs test with a scheduler, where time passes only when all goroutines wait.
func inBubble(t *testing.T, test func(*testing.T, *Scheduler)) {
	synctest.Test(t, func(t *testing.T) {
		s := New(&config.Config{Settings: config.Settings{Logger: slog.New(slog.DiscardHandler)}, IdleDelay: time.Second})
		defer s.Stop()
		test(t, s)
	})
}

func pass(d time.Duration) {
	<-time.After(d)
	synctest.Wait()
}

// A job is a Step that has a number of pieces left to do, and fails while it has an error.
type job struct {
	left, steps atomic.Int64
	err         atomic.Pointer[error]
}

func (j *job) step(context.Context) (more bool, err error) {
	j.steps.Add(1)
	if err := j.err.Load(); err != nil {
		return false, *err
	}
	if j.left.Load() == 0 {
		return false, nil
	}
	j.left.Add(-1)
	return true, nil
}

func (j *job) done() bool { return j.left.Load() == 0 }

// inBackground returns a channel that gets the result of call.
func inBackground(call func() error) chan error {
	result := make(chan error, 1)
	go func() { result <- call() }()
	synctest.Wait()
	return result
}

func TestAWorkerStepsUntilThereIsNoMoreAndThenSleepsUntilItIsWoken(t *testing.T) {
	inBubble(t, func(t *testing.T, s *Scheduler) {
		var j job
		j.left.Store(3)
		s.Flusher.Start(j.step)
		pass(time.Hour)
		require.EqualValues(t, 4, j.steps.Load())
		busy, failure := s.Status()
		require.False(t, busy)
		require.NoError(t, failure)

		j.left.Store(2)
		require.NoError(t, s.Flusher.Await(t.Context(), j.done))
	})
}

func TestAFailedStepIsRetriedWithGrowingPausesButDamageIsNot(t *testing.T) {
	inBubble(t, func(t *testing.T, s *Scheduler) {
		var failing, damaged job
		failing.err.Store(&errDisk)
		damaged.err.Store(&kv.ErrCorrupt)
		s.Flusher.Start(failing.step)
		s.Compactor.Start(damaged.step)
		pass(time.Minute)
		require.InDelta(t, 20, failing.steps.Load(), 3)
		require.EqualValues(t, 1, damaged.steps.Load())
		_, failure := s.Status()
		require.ErrorIs(t, failure, errDisk)

		failing.err.Store(nil)
		pass(5 * time.Second)
		require.NoError(t, s.Flusher.Err())
	})
}

func TestAWaiterIsToldOnlyOfAFailureThatFollowsItsCall(t *testing.T) {
	inBubble(t, func(t *testing.T, s *Scheduler) {
		var j job
		j.left.Store(1)
		j.err.Store(&errDisk)
		s.Flusher.Start(j.step)
		require.ErrorIs(t, s.Flusher.Await(t.Context(), j.done), errDisk)

		synctest.Wait()
		j.err.Store(nil)
		before := time.Now()
		require.NoError(t, s.Flusher.Await(t.Context(), j.done))
		require.Equal(t, before, time.Now(), "the step is tried again at once")
	})
}

func TestAWaitEndsWithANotifiedChangeOrItsContextOrStop(t *testing.T) {
	inBubble(t, func(t *testing.T, s *Scheduler) {
		var changed atomic.Bool
		never := func() bool { return false }
		ctx, cancel := context.WithCancel(t.Context())
		notified := inBackground(func() error { return s.Flusher.Await(t.Context(), changed.Load) })
		cancelled := inBackground(func() error { return s.Flusher.Await(ctx, never) })
		stopped := inBackground(func() error { return s.Flusher.Await(t.Context(), never) })

		changed.Store(true)
		s.Notify()
		require.NoError(t, <-notified)
		cancel()
		require.ErrorIs(t, <-cancelled, context.Canceled)
		require.Empty(t, stopped)
		s.Stop()
		require.ErrorIs(t, <-stopped, storeerr.ErrClosed)
	})
}

func TestStopCancelsAndAwaitsWhatItLetInAndLetsInNothingMore(t *testing.T) {
	inBubble(t, func(t *testing.T, s *Scheduler) {
		var finished atomic.Int32
		slow := func(ctx context.Context) error {
			<-ctx.Done()
			<-time.After(time.Minute)
			finished.Add(1)
			return ctx.Err()
		}
		require.True(t, s.Go(func(ctx context.Context) { _ = slow(ctx) }))
		call := inBackground(func() error { return s.Call(t.Context(), slow) })
		s.Stop()
		require.EqualValues(t, 2, finished.Load())
		require.ErrorIs(t, <-call, storeerr.ErrClosed)
		require.False(t, s.Go(func(context.Context) { t.Error("it ran") }))
		require.ErrorIs(t, s.Call(t.Context(), slow), storeerr.ErrClosed)
	})
}

func TestAPacedWriterGoesOnAsTheFlushAdvances(t *testing.T) {
	inBubble(t, func(t *testing.T, s *Scheduler) {
		require.Zero(t, s.Pace(1000, 0.8))
		s.FlushBegan()
		paced := inBackground(func() error {
			s.NoteStall(s.Pace(1000, 0.8))
			return nil
		})
		pass(time.Second)
		s.FlushAdvanced(0.5)
		synctest.Wait()
		require.Empty(t, paced)
		s.FlushAdvanced(0.4)
		require.NoError(t, <-paced)
		count, total := s.Stalls()
		require.EqualValues(t, 1, count)
		require.Equal(t, time.Second, total)
	})
}

// A diary is a Housekeeper that counts its calls.
type diary struct {
	seq                   atomic.Uint64
	busy, stillBusy, idle atomic.Int32
}

func (d *diary) Seq() uint64     { return d.seq.Load() }
func (d *diary) BecameBusy()     { d.busy.Add(1) }
func (d *diary) StillBusy()      { d.stillBusy.Add(1) }
func (d *diary) BecameIdle()     { d.idle.Add(1) }
func (d *diary) calls() [3]int32 { return [3]int32{d.busy.Load(), d.stillBusy.Load(), d.idle.Load()} }

func TestHousekeepingFollowsTheRateOfWritesAndThenStops(t *testing.T) {
	inBubble(t, func(t *testing.T, s *Scheduler) {
		var d diary
		s.StartHousekeeping(&d)
		pass(time.Second / 2)
		for range 2 * busyCheckDelays {
			d.seq.Add(idleWrites)
			s.NoteActivity()
			pass(time.Second)
		}
		require.Equal(t, [3]int32{1, 2, 0}, d.calls())
		require.False(t, s.IsIdle(d.Seq()))

		pass(time.Hour)
		require.Equal(t, [3]int32{1, 2, 1}, d.calls())
		require.True(t, s.IsIdle(d.Seq()))
		require.False(t, s.IsIdle(d.Seq()+idleWrites))
		busy, _ := s.Status()
		require.False(t, busy)
	})
}

func TestADetachedTaskKeepsTheStoreBusyAndTellsTheNextStepOfItsFailure(t *testing.T) {
	inBubble(t, func(t *testing.T, s *Scheduler) {
		result := make(chan error)
		var seen []error // by each step
		s.Compactor.Start(func(context.Context) (more bool, err error) {
			seen = append(seen, s.Compactor.Err())
			if len(seen) == 1 {
				s.Compactor.Detach(func(context.Context) error { return <-result })
			}
			return false, nil
		})
		synctest.Wait()
		busy, _ := s.Status()
		require.True(t, busy)

		result <- errDisk
		pass(time.Hour)
		require.Equal(t, []error{nil, errDisk}, seen)
		busy, failure := s.Status()
		require.False(t, busy)
		require.NoError(t, failure)
	})
}
