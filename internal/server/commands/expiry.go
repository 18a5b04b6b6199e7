package commands

import (
	"math"

	"github.com/varve/varve/kv"
)

// A timeUnit is one of the four ways in which commands give a time.
type timeUnit struct {
	milliseconds int64
	fromNow      bool
}

var (
	seconds          = timeUnit{1000, true}
	milliseconds     = timeUnit{1, true}
	unixSeconds      = timeUnit{1000, false}
	unixMilliseconds = timeUnit{1, false}
)

// instant converts n to Unix milliseconds, and reports false if that overflows. The
// result is always before kv.Never, which would mean no expiry.
func (u timeUnit) instant(n, now int64) (at int64, ok bool) {
	if !u.fromNow {
		now = 0
	}
	if n > (math.MaxInt64-now)/u.milliseconds || n < math.MinInt64/u.milliseconds {
		return 0, false
	}
	return min(n*u.milliseconds+now, kv.Never-1), true
}

func (c *call) errExpireTime() error {
	return refusef("ERR invalid expire time in '%s' command", c.name)
}

// putUntil stores a value with an expiry, or deletes the key if that time has passed.
func (c *call) putUntil(key, value []byte, at int64) {
	if at <= c.now {
		c.remove(key)
	} else {
		c.put(key, value, at)
	}
}

// expireCondition is the options of EXPIRE.
type expireCondition struct{ nx, xx, gt, lt bool }

func parseExpireCondition(args [][]byte) (e expireCondition, err error) {
	for _, arg := range args {
		switch {
		case is(arg, "nx"):
			e.nx = true
		case is(arg, "xx"):
			e.xx = true
		case is(arg, "gt"):
			e.gt = true
		case is(arg, "lt"):
			e.lt = true
		default:
			return e, refusef("ERR Unsupported option %s", quoted(arg, maxQuotedBytes))
		}
	}
	switch {
	case e.nx && (e.xx || e.gt || e.lt):
		err = Refusal("ERR NX and XX, GT or LT options at the same time are not compatible")
	case e.gt && e.lt:
		err = Refusal("ERR GT and LT options at the same time are not compatible")
	}
	return e, err
}

// allows reports whether the expiry old may be replaced by at. For GT and LT, no expiry
// counts as the latest of all.
func (e expireCondition) allows(old, at int64) bool {
	return (!e.nx || old == kv.Never) && (!e.xx || old != kv.Never) && (!e.gt || at > old) && (!e.lt || at < old)
}

// expire returns the handler of EXPIRE, PEXPIRE, EXPIREAT or PEXPIREAT.
func expire(unit timeUnit) func(*call) error {
	return func(c *call) error {
		condition, err := parseExpireCondition(c.args[2:])
		if err != nil {
			return err
		}
		n, err := integer(c.args[1])
		if err != nil {
			return err
		}
		at, ok := unit.instant(n, c.now)
		if !ok {
			return c.errExpireTime()
		}
		old, found := c.expiry(c.args[0])
		c.setExpiryIf(found && condition.allows(old, at), at)
		return nil
	}
}

func (c *call) persist() error {
	old, _ := c.expiry(c.args[0])
	c.setExpiryIf(old != kv.Never, kv.Never)
	return nil
}

// setExpiryIf replies with wanted and, if it is set, changes the expiry. The store keeps
// the expiry with the value, so the value is written again.
func (c *call) setExpiryIf(wanted bool, at int64) {
	c.out.Bool(wanted)
	if wanted {
		value, _ := c.get(c.args[0])
		c.putUntil(c.args[0], value, at)
	}
}

// timeToLive returns the handler of TTL, PTTL, EXPIRETIME or PEXPIRETIME.
func timeToLive(unit timeUnit) func(*call) error {
	const noSuchKey, noExpiry = -2, -1
	return func(c *call) error {
		switch at, found := c.expiry(c.args[0]); {
		case !found:
			c.out.Int(noSuchKey)
		case at == kv.Never:
			c.out.Int(noExpiry)
		default:
			if unit.fromNow {
				at = max(at-c.now, 0)
				c.timeMattered = true
			}
			c.out.Int((at + unit.milliseconds/2) / unit.milliseconds)
		}
		return nil
	}
}
