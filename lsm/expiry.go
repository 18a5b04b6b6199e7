package lsm

import (
	"math"
	"time"

	"github.com/varve/varve/kv"
)

// expiryOf returns kv.Never for the zero time, and otherwise milliseconds.
func expiryOf(at time.Time) int64 {
	if at.IsZero() {
		return kv.Never
	}
	return millis(at)
}

// millis saturates, short of kv.Never.
func millis(t time.Time) int64 {
	const maxSeconds = math.MaxInt64/1000 - 1
	if s := t.Unix(); s > maxSeconds || s < -maxSeconds {
		return min(max(s, -maxSeconds), maxSeconds)*1000 + 999
	}
	return t.UnixMilli()
}

// systemStamp returns a clock for one goroutine at a time. It reads only the
// monotonic half of time.Now, which is a tenth of a put, and the rest once a second.
func systemStamp() func() int64 {
	base := time.Now()
	return func() int64 {
		since := time.Since(base)
		if since > time.Second {
			base, since = time.Now(), 0
		}
		return (base.UnixNano() + int64(since)) / int64(time.Millisecond)
	}
}

// watchExpiry wakes the compactor when more of the tables has expired. It looks
// now and then, since the store's clock need not keep step with timers.
func (db *DB) watchExpiry() {
	const maxPauseMillis = 5000
	for db.expiryAlarm.wait(db.ctx) {
		db.expiryAlarm.clear()
		for due := db.nextExpiry.Load(); due != kv.Never; due = db.nextExpiry.Load() {
			h, done := db.snapshots.Horizon(db.cfg.now())
			if done(); h.Now >= due && db.nextExpiry.CompareAndSwap(due, kv.Never) {
				db.setState(db.mu.compactor.kick)
			}
			pause := min(max(float64(due)-float64(h.Now), maxPauseMillis/5), maxPauseMillis)
			if !sleep(db.ctx, time.Duration(pause)*time.Millisecond) {
				return
			}
		}
	}
}
