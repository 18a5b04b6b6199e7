package commands

import (
	"bytes"
	"math"
)

func (c *call) del() error {
	var n int64
	for _, key := range c.args {
		if c.has(key) {
			c.remove(key)
			n++
		}
	}
	c.out.Int(n)
	return nil
}

func (c *call) exists() error {
	var n int64
	for _, key := range c.args {
		if c.has(key) {
			n++
		}
	}
	c.out.Int(n)
	return nil
}

func (c *call) typeOf() error {
	if c.has(c.args[0]) {
		c.out.Simple("string")
	} else {
		c.out.Simple("none")
	}
	return nil
}

// duplicate copies the value and the expiry of the first key to the second, and reports
// whether it did. It overwrites the second only if replace is set.
func (c *call) duplicate(replace bool) bool {
	from, to := c.args[0], c.args[1]
	at, found := c.expiry(from)
	if !found || bytes.Equal(from, to) || !replace && c.has(to) {
		return false
	}
	value, _ := c.get(from)
	c.put(to, value, at)
	return true
}

const errNoSuchKey = Refusal("ERR no such key")

func (c *call) rename() error {
	if !c.has(c.args[0]) {
		return errNoSuchKey
	}
	if c.duplicate(true) {
		c.remove(c.args[0])
	}
	c.out.OK()
	return nil
}

func (c *call) renamenx() error {
	if !c.has(c.args[0]) {
		return errNoSuchKey
	}
	moved := c.duplicate(false)
	c.out.Bool(moved)
	if moved {
		c.remove(c.args[0])
	}
	return nil
}

// copyKey is COPY source destination [DB 0] [REPLACE].
func (c *call) copyKey() error {
	replace := false
	for i := 2; i < len(c.args); i++ {
		switch {
		case is(c.args[i], "replace"):
			replace = true
		case is(c.args[i], "db") && i+1 < len(c.args):
			i++
			if string(c.args[i]) != "0" {
				return errDatabase(c.args[i])
			}
		default:
			return errSyntax
		}
	}
	if bytes.Equal(c.args[0], c.args[1]) {
		return Refusal("ERR source and destination objects are the same")
	}
	c.out.Bool(c.duplicate(replace))
	return nil
}

// errDatabase refuses the number of a database other than 0.
func errDatabase(arg []byte) error {
	n, err := integer(arg)
	switch {
	case err != nil:
		return err
	case n != int64(int32(n)):
		return refusef("ERR value is out of range, value must between %d and %d", math.MinInt32, math.MaxInt32)
	}
	return Refusal("ERR DB index is out of range")
}

// flush is FLUSHDB and FLUSHALL. SYNC and ASYNC make no difference to a range delete.
func (c *call) flush() error {
	if len(c.args) > 1 || len(c.args) == 1 && !is(c.args[0], "sync") && !is(c.args[0], "async") {
		return errSyntax
	}
	c.clear()
	c.out.OK()
	return nil
}
