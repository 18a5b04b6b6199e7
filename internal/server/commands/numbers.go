package commands

import (
	"bytes"
	"math"
	"math/big"
	"regexp"
	"strconv"
)

// increment is the handler of INCR and INCRBY or, with a sign of -1, of DECR and DECRBY.
func increment(sign int64) func(*call) error {
	return func(c *call) (err error) {
		by := int64(1)
		n := int64(0)
		if len(c.args) > 1 {
			if by, err = integer(c.args[1]); err != nil {
				return err
			}
		}
		if sign < 0 && by == math.MinInt64 {
			return Refusal("ERR decrement would overflow")
		}
		value, found := c.get(c.args[0])
		if found {
			if n, err = integer(value); err != nil {
				return err
			}
		}
		sum := n + sign*by
		if (sum < n) != (sign*by < 0) {
			return Refusal("ERR increment or decrement would overflow")
		}
		c.rewrite(strconv.AppendInt(value[:0], sum, 10), found)
		c.out.Int(sum)
		return nil
	}
}

// Redis adds floats as x86's long double, which is why 0.1 and 0.2 make 0.3 there.
// Doing the same in software gives every machine of a cluster the same sum.
const (
	longDoubleBits   = 64
	longDoubleMaxExp = 16384
	longDoubleMinExp = -16445
	maxFloatBytes    = 5119
)

var (
	finiteFloat   = regexp.MustCompile(`^(?i)[-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|0x([\da-f]+\.?[\da-f]*|\.[\da-f]+)(p[-+]?\d+)?)$`)
	infiniteFloat = regexp.MustCompile(`^(?i)[-+]?inf(inity)?$`)
)

// parseLongDouble returns nil if text is not a number in the range of a long double.
func parseLongDouble(text []byte) *big.Float {
	switch {
	case len(text) > maxFloatBytes:
		return nil
	case infiniteFloat.Match(text):
		return new(big.Float).SetInf(false)
	case !finiteFloat.Match(text):
		return nil
	}
	f, _, err := big.ParseFloat(string(text), 0, longDoubleBits, big.ToNearestEven)
	if err != nil || f.IsInf() || f.MantExp(nil) > longDoubleMaxExp || f.MantExp(nil) < longDoubleMinExp {
		return nil
	}
	return f
}

func (c *call) incrbyfloat() error {
	sum := new(big.Float)
	by := parseLongDouble(c.args[1])
	value, found := c.get(c.args[0])
	if found {
		sum = parseLongDouble(value)
	}
	if sum == nil || by == nil {
		return Refusal("ERR value is not a valid float")
	}
	if sum.IsInf() || by.IsInf() || sum.Add(sum, by).MantExp(nil) > longDoubleMaxExp {
		return Refusal("ERR increment would produce NaN or Infinity")
	}
	text := bytes.TrimSuffix(bytes.TrimRight(sum.Append(nil, 'f', 17), "0"), []byte("."))
	if string(text) == "-0" {
		text = text[1:]
	}
	c.rewrite(text, found)
	c.out.Bulk(text)
	return nil
}
