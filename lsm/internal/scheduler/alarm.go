package scheduler

import (
	"context"
	"sync/atomic"
	"time"
)

// An Alarm wakes one goroutine for the first of many events. Each later event costs one
// load, so every commit can set one. With no events the goroutine sleeps for good, which
// a ticker would not.
type Alarm struct {
	isSet atomic.Bool
	ring  chan struct{}
}

// Init must come before any other method.
func (a *Alarm) Init() { a.ring = make(chan struct{}, 1) }

// Set notes an event. It never blocks.
func (a *Alarm) Set() {
	if a.isSet.Load() || a.isSet.Swap(true) {
		return
	}
	select {
	case a.ring <- struct{}{}:
	default: // It has rung already.
	}
}

// Wait returns true once the alarm rings, or false if ctx ends first. It rings again
// only for an event that follows Clear.
func (a *Alarm) Wait(ctx context.Context) bool {
	select {
	case <-a.ring:
		return true
	case <-ctx.Done():
		return false
	}
}

// Clear comes just before the work that answers the events so far, so that none is lost.
func (a *Alarm) Clear() { a.isSet.Store(false) }

// Sleep returns true after d, or false if ctx ends first.
func Sleep(ctx context.Context, d time.Duration) bool {
	select {
	case <-time.After(d):
		return true
	case <-ctx.Done():
		return false
	}
}
