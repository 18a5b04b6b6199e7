package config

import (
	"math"
	"time"
)

// Now returns the time by which keys expire, in Unix milliseconds.
func (c *Config) Now() int64 {
	if c.Clock == nil {
		return Millis(time.Now())
	}
	return Millis(c.Clock())
}

// Millis returns t in Unix milliseconds. A time that would overflow is clamped, to a value
// that is never taken for kv.Never.
func Millis(t time.Time) int64 {
	const maxSeconds = math.MaxInt64/1000 - 1
	if s := t.Unix(); s > maxSeconds || s < -maxSeconds {
		return min(max(s, -maxSeconds), maxSeconds)*1000 + 999
	}
	return t.UnixMilli()
}

// NewCommitClock returns a faster Now, for one goroutine at a time.
//
// time.Now reads two clocks, and each reading is about a tenth of a put. This one
// reads the monotonic clock each time, and the wall clock only once a second.
func (c *Config) NewCommitClock() func() int64 {
	if c.Clock != nil {
		return c.Now
	}
	base := time.Now()
	return func() int64 {
		since := time.Since(base)
		if since > time.Second {
			base = time.Now()
			since = 0
		}
		return (base.UnixNano() + int64(since)) / int64(time.Millisecond)
	}
}
