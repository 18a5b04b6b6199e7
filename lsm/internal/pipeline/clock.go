package pipeline

import (
	"sync/atomic"
	"time"
)

const (
	// burstCommits is how many commits in one millisecond make a burst.
	burstCommits = 16
	// reusesPerReading is how many commits of a burst reuse a reading of the clock.
	reusesPerReading = 15
	// reuseLimit ends a burst whose writers have paused. It is above a millisecond, so that
	// in a long burst the timer is always set again before it fires.
	reuseLimit = 2 * time.Millisecond
)

// A commitClock gives commits their times, in Unix milliseconds. It needs Pipeline.writer.
//
// Reading the system's clock is about a seventh of a put, and in a burst of commits nearly
// every reading is the same. So there the last one is reused, for a few commits and for a
// short time at most. A commit's time may therefore be a little early, and is never late.
// That is safe for expiry, which uses it only as the latest time by which a flush may drop
// a key.
type commitClock struct {
	read func() int64
	// exact turns reuse off. It is for a user's clock, which may jump at any moment.
	exact bool

	last       int64
	readings   int // that have given last
	reusesLeft int

	timer   *time.Timer // nil until the first burst
	expired atomic.Bool // set by the timer
}

func (c *commitClock) now() int64 {
	if c.reusesLeft == 0 || c.expired.Load() {
		c.refresh()
	} else {
		c.reusesLeft--
	}
	return c.last
}

func (c *commitClock) refresh() {
	c.reusesLeft = 0
	if now := c.read(); now != c.last || c.exact {
		c.last = now
		c.readings = 0
	}
	c.readings++
	if c.readings == burstCommits {
		c.startTimer()
	}
	if c.readings >= burstCommits {
		c.reusesLeft = reusesPerReading
	}
}

func (c *commitClock) startTimer() {
	c.expired.Store(false)
	if c.timer == nil {
		c.timer = time.AfterFunc(reuseLimit, func() { c.expired.Store(true) })
		return
	}
	c.timer.Reset(reuseLimit)
}

func (c *commitClock) stop() {
	if c.timer != nil {
		c.timer.Stop()
	}
}
