package commands

import (
	"slices"

	"github.com/varve/varve/kv"
)

const errStringSize = Refusal("ERR string exceeds maximum allowed size (proto-max-bulk-len)")

func (c *call) getValue() error { return c.reply(c.get(c.args[0])) }

// setOptions are those of SET and GETEX.
type setOptions struct {
	ifAbsent, ifPresent, get bool
	timing                   string // the keyword that sets, keeps or clears the expiry
	unit                     timeUnit
	time                     []byte
}

var timeKeywords = []struct {
	keyword string
	unit    timeUnit
}{{"ex", seconds}, {"px", milliseconds}, {"exat", unixSeconds}, {"pxat", unixMilliseconds}}

// parseSetOptions parses the options of SET or, if isSet is false, of GETEX. As in
// Redis, an option may be repeated, but options that contradict each other are refused.
func parseSetOptions(args [][]byte, isSet bool) (o setOptions, err error) {
	for i := 0; i < len(args); i++ {
		timing := ""
		switch arg := args[i]; {
		case isSet && is(arg, "nx") && !o.ifPresent:
			o.ifAbsent = true
			continue
		case isSet && is(arg, "xx") && !o.ifAbsent:
			o.ifPresent = true
			continue
		case isSet && is(arg, "get"):
			o.get = true
			continue
		case isSet && is(arg, "keepttl"):
			timing = "keepttl"
		case !isSet && is(arg, "persist"):
			timing = "persist"
		case i+1 < len(args):
			for _, t := range timeKeywords {
				if is(arg, t.keyword) {
					timing = t.keyword
					o.unit = t.unit
					o.time = args[i+1]
				}
			}
			i++
		}
		if timing == "" || o.timing != "" && o.timing != timing {
			return o, errSyntax
		}
		o.timing = timing
	}
	return o, nil
}

// deadline returns the expiry that o gives, or kv.Never.
func (c *call) deadline(o setOptions) (int64, error) {
	if o.unit.milliseconds == 0 {
		return kv.Never, nil
	}
	n, err := integer(o.time)
	if err != nil {
		return 0, err
	}
	if at, ok := o.unit.instant(n, c.now); ok && n > 0 {
		return at, nil
	}
	return 0, c.errExpireTime()
}

func (c *call) set() error {
	o, err := parseSetOptions(c.args[2:], true)
	if err != nil {
		return err
	}
	return c.setWith(c.args[1], o)
}

// setExpiring returns the handler of SETEX or of PSETEX.
func setExpiring(unit timeUnit) func(*call) error {
	return func(c *call) error { return c.setWith(c.args[2], setOptions{unit: unit, time: c.args[1]}) }
}

func (c *call) getset() error { return c.setWith(c.args[1], setOptions{get: true}) }

// setWith does the work of SET and its variants, on the first argument's key.
func (c *call) setWith(value []byte, o setOptions) error {
	key := c.args[0]
	at, err := c.deadline(o)
	if err == nil && o.get {
		err = c.getValue()
	}
	if err != nil {
		return err
	}
	if (o.ifAbsent || o.ifPresent) && c.has(key) != o.ifPresent {
		if !o.get {
			c.out.Null()
		}
		return nil
	}
	if o.timing == "keepttl" {
		at, _ = c.expiry(key)
	}
	c.putUntil(key, value, at)
	if !o.get {
		c.out.OK()
	}
	return nil
}

func (c *call) getdel() error {
	value, found := c.get(c.args[0])
	err := c.reply(value, found)
	if found && err == nil {
		c.remove(c.args[0])
	}
	return err
}

func (c *call) getex() error {
	o, err := parseSetOptions(c.args[1:], false)
	if err != nil {
		return err
	}
	key := c.args[0]
	value, found := c.get(key)
	if err := c.reply(value, found); err != nil || !found || o.timing == "" {
		return err
	}
	at, err := c.deadline(o)
	if old, _ := c.expiry(key); err == nil && (at != kv.Never || old != kv.Never) {
		c.putUntil(key, value, at)
	}
	return err
}

func (c *call) mget() (err error) {
	c.out.Array(len(c.args))
	for i := 0; i < len(c.args) && err == nil; i++ {
		err = c.reply(c.get(c.args[i]))
	}
	return err
}

func (c *call) putPairs() {
	for pair := range slices.Chunk(c.args, 2) {
		c.put(pair[0], pair[1], kv.Never)
	}
}

func (c *call) mset() error {
	if len(c.args)%2 != 0 {
		return errArity(c.name)
	}
	c.putPairs()
	c.out.OK()
	return nil
}

func (c *call) msetnx() error {
	if len(c.args)%2 != 0 {
		return errArity(c.name)
	}
	free := true
	for i := 0; i < len(c.args) && free; i += 2 {
		free = !c.has(c.args[i])
	}
	c.out.Bool(free)
	if free {
		c.putPairs()
	}
	return nil
}

// rewrite gives the first argument's key a new value. If the key was found, it keeps its
// expiry.
func (c *call) rewrite(value []byte, found bool) {
	at := int64(kv.Never)
	if found {
		at, _ = c.expiry(c.args[0])
	}
	c.put(c.args[0], value, at)
}

func (c *call) appendValue() error {
	value, found := c.get(c.args[0])
	if len(value)+len(c.args[1]) > c.store.MaxGrownBytes {
		return errStringSize
	}
	value = append(value, c.args[1]...)
	c.rewrite(value, found)
	c.out.Int(int64(len(value)))
	return nil
}

func (c *call) strlen() error {
	value, _ := c.get(c.args[0])
	c.out.Int(int64(len(value)))
	return nil
}

// getrange is GETRANGE key first last. Both ends are included, and negative ones count
// from the end of the value.
func (c *call) getrange() error {
	first, err := integer(c.args[1])
	if err != nil {
		return err
	}
	last, err := integer(c.args[2])
	if err != nil {
		return err
	}
	value, _ := c.get(c.args[0])
	size := int64(len(value))
	// Two negative ends in the wrong order select nothing, even if both are clamped to
	// zero.
	crossed := last < first && first < 0
	if first < 0 {
		first = max(size+first, 0)
	}
	if last < 0 {
		last = max(size+last, 0)
	}
	last = min(last, size-1)
	if crossed || first > last {
		return c.reply(nil, true)
	}
	return c.reply(value[first:last+1], true)
}

// setrange is SETRANGE key offset bytes. It pads a short value with zeros.
func (c *call) setrange() error {
	offset, err := integer(c.args[1])
	if err != nil {
		return err
	}
	if offset < 0 {
		return Refusal("ERR offset is out of range")
	}
	value, found := c.get(c.args[0])
	if patch := c.args[2]; len(patch) > 0 {
		if offset > int64(c.store.MaxGrownBytes-len(patch)) {
			return errStringSize
		}
		value = append(value, make([]byte, max(int(offset)+len(patch)-len(value), 0))...)
		copy(value[offset:], patch)
		c.rewrite(value, found)
	}
	c.out.Int(int64(len(value)))
	return nil
}
