package scheduler

import "context"

const (
	// A store with fewer writes than this in config.IdleDelay is idle.
	idleWrites = 128
	// A store that is never idle looks for garbage after this many of those delays.
	busyCheckDelays = 5
)

// A Housekeeper does the work that depends on how busy a store is. Its methods are
// called by one goroutine, with no lock held.
type Housekeeper interface {
	// Seq returns the store's sequence number, which counts its writes.
	Seq() uint64
	// BecameBusy is called at the first activity after a time of idleness.
	BecameBusy()
	// StillBusy is called every few seconds while writes are many.
	StillBusy()
	// BecameIdle is called once writes are few, and then the compactor is woken.
	BecameIdle()
}

// idleness is the part of a Scheduler that tells whether the store is idle. It is under mu.
type idleness struct {
	watching  bool   // there has been activity, and the store is not yet idle again
	idleUntil uint64 // the sequence number at which the store stops being idle
}

// NoteActivity says that there may be housekeeping to do once the store is idle.
func (s *Scheduler) NoteActivity() { s.activity.Set() }

// IsIdle reports whether a store that has reached seq can afford work that is not urgent.
func (s *Scheduler) IsIdle(seq uint64) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return seq < s.idleUntil
}

// StartHousekeeping calls h from now on. Opening a store counts as activity.
func (s *Scheduler) StartHousekeeping(h Housekeeper) {
	s.NoteActivity()
	s.Go(func(ctx context.Context) {
		for s.activity.Wait(ctx) {
			s.setWatching()
			h.BecameBusy()
			if !s.awaitIdleness(ctx, h) {
				return
			}
			s.activity.Clear()
			h.BecameIdle()
			s.setIdle(h.Seq())
		}
	})
}

// awaitIdleness returns false if the scheduler stops first.
func (s *Scheduler) awaitIdleness(ctx context.Context, h Housekeeper) bool {
	for delays := 1; ; delays++ {
		before := h.Seq()
		if !Sleep(ctx, s.cfg.IdleDelay) {
			return false
		}
		if h.Seq()-before < idleWrites {
			return true
		}
		if delays%busyCheckDelays == 0 {
			h.StillBusy()
		}
	}
}

func (s *Scheduler) setWatching() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.watching = true
}

func (s *Scheduler) setIdle(seq uint64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.watching = false
	s.idleUntil = seq + idleWrites
	s.Compactor.wakeLocked()
}
