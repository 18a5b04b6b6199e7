package compactor

import (
	"context"
	"time"

	"github.com/varve/varve/kv"
	"github.com/varve/varve/lsm/internal/scheduler"
	"github.com/varve/varve/manifest"
)

// Keys that expire turn into garbage with no write to tell of it. This file wakes the
// compactor when that happens.

// scheduleExpiry notes the next time after now at which more of v's tables will have expired.
func (c *Compactor) scheduleExpiry(v *manifest.Version, now int64) {
	next := int64(kv.Never)
	for _, t := range v.Tables {
		for _, e := range t.Expiring {
			if e.At > now && e.Bytes > 0 {
				next = min(next, e.At)
			}
		}
	}
	c.nextExpiry.Store(next)
	if next != kv.Never {
		c.expiryDue.Set()
	}
}

// watchExpiry wakes the compactor once that time has come for every snapshot too. It looks
// every few seconds, since the store's clock need not keep step with timers.
func (c *Compactor) watchExpiry(ctx context.Context) {
	const minPauseMillis, maxPauseMillis = 1000, 5000
	for c.expiryDue.Wait(ctx) {
		c.expiryDue.Clear()
		for due := c.nextExpiry.Load(); due != kv.Never; due = c.nextExpiry.Load() {
			h, done := c.Versions.Horizon(c.Config.Now())
			done()
			if h.Now >= due && c.nextExpiry.CompareAndSwap(due, kv.Never) {
				c.Scheduler.Compactor.Wake()
			}
			// The difference of two far times could overflow an integer.
			pause := min(max(float64(due)-float64(h.Now), minPauseMillis), maxPauseMillis)
			if !scheduler.Sleep(ctx, time.Duration(pause)*time.Millisecond) {
				return
			}
		}
	}
}
