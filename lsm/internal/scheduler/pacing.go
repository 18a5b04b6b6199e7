package scheduler

import (
	"context"
	"log/slog"
	"sync/atomic"
	"time"

	"github.com/varve/varve/manifest"
)

// This file is all that changes a store's Throttle. Flushes and compactions report their
// progress here, and writers wait here for it.

// pacing is the part of a Scheduler that slows writers down.
type pacing struct {
	// Under mu:
	throttle    Throttle
	fillLimit   float64 // see LimitFill
	compactions int     // how many are running

	stalls, stallNanos atomic.Int64
	yielder            yielder
}

// changeThrottle applies a change under the lock, and wakes the writers that wait.
func (s *Scheduler) changeThrottle(change func(*Throttle)) {
	s.mu.Lock()
	defer s.mu.Unlock()
	change(&s.throttle)
	s.notify()
}

// currentThrottle returns a copy.
func (s *Scheduler) currentThrottle() Throttle {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.throttle
}

// VersionInstalled takes in the shape of the store's tables.
func (s *Scheduler) VersionInstalled(v *manifest.Version) {
	shape := ShapeOf(v, s.cfg.MemtableBytes)
	s.changeThrottle(func(t *Throttle) { t.Shape = shape })
}

// FlushBegan ties writers to the progress of a flush, until FlushEnded.
func (s *Scheduler) FlushBegan() {
	s.changeThrottle(func(t *Throttle) { t.Flushing, t.FlushProgress = true, 0 })
}

// FlushAdvanced notes that another share of the memtable, from 0 to 1, has been written.
func (s *Scheduler) FlushAdvanced(share float64) {
	s.changeThrottle(func(t *Throttle) { t.FlushProgress = min(t.FlushProgress+share, 1) })
	s.yielder.yield()
}

// FlushEnded follows FlushBegan, whether or not the flush worked.
func (s *Scheduler) FlushEnded() {
	s.changeThrottle(func(t *Throttle) { t.Flushing = false })
}

// CompactionBegan ties writers to the progress of a compaction, if that is behind,
// until CompactionEnded.
func (s *Scheduler) CompactionBegan() {
	s.changeThrottle(func(t *Throttle) {
		s.compactions++
		t.Compacting = true
	})
}

// CompactionAdvanced credits writers for bytes that the compaction has read.
func (s *Scheduler) CompactionAdvanced(bytes int64) {
	s.changeThrottle(func(t *Throttle) { t.Compacted(bytes) })
	s.yielder.yield()
}

// CompactionEnded follows CompactionBegan, whether or not the compaction worked.
func (s *Scheduler) CompactionEnded() {
	s.changeThrottle(func(t *Throttle) {
		s.compactions--
		t.Compacting = s.compactions > 0
	})
}

// JobLimits returns how much compaction may be under way now.
func (s *Scheduler) JobLimits() JobLimits {
	t := s.currentThrottle()
	return t.JobLimits(s.cfg)
}

// LimitFill paces writers as if the memtable had only a share of its size, or lifts the
// limit if that is zero.
func (s *Scheduler) LimitFill(share float64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.fillLimit = share
	s.notify()
}

// Pace charges writers for some bytes, and waits until the throttle lets a memtable be
// so full, from 0 to 1. It returns how long that took, or zero if it did not wait.
func (s *Scheduler) Pace(bytes int64, fill float64) time.Duration {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.throttle.Wrote(bytes)
	if !s.holds(fill) {
		return 0
	}
	start := time.Now()
	for s.holds(fill) {
		s.changed.Wait()
	}
	return WaitedSince(start)
}

// holds reports whether a writer must wait. It needs s.mu.
func (s *Scheduler) holds(fill float64) bool {
	if s.fillLimit > 0 {
		fill /= s.fillLimit
	}
	return s.throttle.Holds(fill) && !s.Stopped()
}

// Level0HasRoom reports whether level 0 could still grow if it had so many more runs.
func (s *Scheduler) Level0HasRoom(moreRuns int) bool {
	t := s.currentThrottle()
	t.Level0Runs += moreRuns
	return t.Shallow()
}

// AwaitLevel0Room waits until Level0HasRoom.
func (s *Scheduler) AwaitLevel0Room(ctx context.Context, moreRuns int) error {
	return s.Compactor.Await(ctx, func() bool { return s.Level0HasRoom(moreRuns) })
}

// AwaitRoomForLoad waits until a bulk load may be added. Writers go on meanwhile.
func (s *Scheduler) AwaitRoomForLoad(ctx context.Context) error {
	return s.Compactor.Await(ctx, func() bool {
		t := s.currentThrottle()
		return t.AdmitsLoad()
	})
}

// WaitedSince returns the length of a wait. It is never zero, even if the clock has not moved.
func WaitedSince(start time.Time) time.Duration { return max(time.Since(start), 1) }

// NoteStall records a writer's wait for background work, unless it is zero.
func (s *Scheduler) NoteStall(d time.Duration) {
	const loggedStall = 100 * time.Millisecond
	if d == 0 {
		return
	}
	s.stalls.Add(1)
	s.stallNanos.Add(int64(d))
	if d >= loggedStall {
		s.cfg.Info("writes stalled behind background work", slog.Duration("for", d))
	}
}

// Stalls returns how often writers have waited, and for how long in all.
func (s *Scheduler) Stalls() (count int64, total time.Duration) {
	return s.stalls.Load(), time.Duration(s.stallNanos.Load())
}
