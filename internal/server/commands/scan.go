package commands

import (
	"bytes"
	"math"
	"math/rand/v2"
	"slices"
	"strconv"

	"github.com/varve/varve/internal/server/glob"
	"github.com/varve/varve/lsm"
)

func (c *call) dbsize() error {
	var n int64
	c.scan(lsm.Range{}, false, func([]byte, *lsm.Iterator) bool {
		n++
		return true
	})
	c.out.Int(n)
	return nil
}

func (c *call) keys() (err error) {
	pattern := glob.Compile(c.args[0])
	start := len(c.out.Bytes)
	n := 0
	c.scan(lsm.Prefix(pattern.Prefix()), false, func(key []byte, _ *lsm.Iterator) bool {
		if pattern.Match(key) {
			err = c.reply(key, true)
			n++
		}
		return err == nil
	})
	c.out.ArrayAt(start, n)
	return err
}

const (
	defaultScanCount = 10
	// maxScanReplyBytes ends a page of SCAN early, whatever its COUNT.
	maxScanReplyBytes = 16 * pauseReplyBytes
)

type scanOptions struct {
	pattern *glob.Pattern
	count   int64
	none    bool // a type other than string was asked for
}

func parseScanOptions(args [][]byte) (o scanOptions, err error) {
	o.count = defaultScanCount
	match := []byte("*")
	for pair := range slices.Chunk(args, 2) {
		switch {
		case len(pair) < 2:
			err = errSyntax
		case is(pair[0], "count"):
			if o.count, err = integer(pair[1]); err == nil && o.count < 1 {
				err = errSyntax
			}
		case is(pair[0], "match"):
			match = pair[1]
		case is(pair[0], "type"):
			o.none = !is(pair[1], "string")
		default:
			err = errSyntax
		}
		if err != nil {
			return o, err
		}
	}
	o.pattern = glob.Compile(match)
	return o, nil
}

// scanKeys is SCAN cursor [MATCH pattern] [COUNT count] [TYPE type]. As in Redis, COUNT
// bounds the keys that are examined, not the keys that match.
func (c *call) scanKeys() error {
	cursor, err := strconv.ParseUint(string(quoted(c.args[0], 32)), 10, 64)
	if err != nil {
		return Refusal("ERR invalid cursor")
	}
	o, err := parseScanOptions(c.args[1:])
	if err != nil {
		return err
	}
	r := lsm.Prefix(o.pattern.Prefix())
	if cursor != 0 {
		from, known := c.store.cursors.find(cursor)
		if !known {
			return Refusal("ERR invalid cursor: it is no longer known; start again from 0")
		}
		r.Start = slices.MaxFunc([][]byte{r.Start, from}, bytes.Compare)
	}
	start := len(c.out.Bytes)
	n := 0
	next := uint64(0)
	c.scan(r, false, func(key []byte, _ *lsm.Iterator) bool {
		o.count--
		if o.count < 0 || len(c.out.Bytes)-start > maxScanReplyBytes {
			next = c.store.cursors.add(key)
		} else if !o.none && o.pattern.Match(key) {
			err = c.reply(key, true)
			n++
		}
		return next == 0 && err == nil && !o.none
	})
	c.out.ArrayAt(start, n)
	// The cursor comes before the keys in the reply, but is known only after them.
	keys := slices.Clone(c.out.Bytes[start:])
	c.out.Bytes = c.out.Bytes[:start]
	c.out.Array(2)
	c.out.Strings(strconv.FormatUint(next, 10))
	c.out.Bytes = append(c.out.Bytes, keys...)
	return err
}

// edge returns the first or the last key of r, or nil if r has none. The empty key is
// returned as an empty slice that is not nil.
func (c *call) edge(r lsm.Range, last bool) (found []byte) {
	c.scan(r, last, func(key []byte, _ *lsm.Iterator) bool {
		found = append([]byte{}, key...)
		return false
	})
	return found
}

// randomKey goes down the keys as if they were a trie, and takes a random branch
// at each fork. Any key may come, though not all are equally likely.
func (c *call) randomKey() error {
	const maxForks = 64
	low := c.edge(lsm.Range{}, false)
	high := c.edge(lsm.Range{}, true)
	for forks := 0; forks < maxForks && !bytes.Equal(low, high) && c.err == nil; forks++ {
		fork := 0
		for fork < len(low) && low[fork] == high[fork] {
			fork++
		}
		first := 0
		if fork < len(low) {
			first = int(low[fork])
		} else if rand.IntN(4) == 0 { // low itself is one of the branches
			break
		}
		branch := append(high[:fork:fork], byte(first+rand.IntN(int(high[fork])-first+1)))
		low = c.edge(lsm.Range{Start: branch}, false)
		if low != nil {
			high = c.edge(lsm.Prefix(low[:fork+1]), true)
		}
	}
	return c.reply(low, low != nil)
}

// parseBound parses a bound in the notation of ZRANGEBYLEX, and returns it as an end of
// a half-open range. It returns nil for +, which is after every key.
func parseBound(arg []byte, upper bool) ([]byte, error) {
	switch {
	case string(arg) == "-":
		return []byte{}, nil
	case string(arg) == "+":
		return nil, nil
	case len(arg) == 0 || arg[0] != '[' && arg[0] != '(':
		return nil, Refusal("ERR min or max not valid string range item: use -, +, [key or (key")
	case upper == (arg[0] == '['):
		// An inclusive upper bound and an exclusive lower bound both lie just after the key.
		return lsm.After(arg[1:]), nil
	}
	return arg[1:], nil
}

type rangeOptions struct {
	lsm.Range
	reverse, keysOnly bool
	limit             int64
}

func parseRangeOptions(args [][]byte) (o rangeOptions, err error) {
	if o.Start, err = parseBound(args[0], false); err == nil {
		o.End, err = parseBound(args[1], true)
	}
	o.limit = math.MaxInt64
	if o.Start == nil {
		o.End = []byte{} // A range that starts at + is empty.
	}
	for i := 2; i < len(args) && err == nil; i++ {
		switch {
		case is(args[i], "rev"):
			o.reverse = true
		case is(args[i], "novalues"):
			o.keysOnly = true
		case is(args[i], "limit") && i+1 < len(args):
			i++
			if o.limit, err = integer(args[i]); err == nil && o.limit < 0 {
				err = Refusal("ERR LIMIT can't be negative")
			}
		default:
			err = errSyntax
		}
	}
	return o, err
}

// keyRange is RANGE min max [REV] [LIMIT count] [NOVALUES].
func (c *call) keyRange() error {
	o, err := parseRangeOptions(c.args)
	start := len(c.out.Bytes)
	n := 0
	if err == nil && o.limit > 0 {
		c.scan(o.Range, o.reverse, func(key []byte, it *lsm.Iterator) bool {
			err = c.reply(key, true)
			n++
			if err == nil && !o.keysOnly {
				err = c.reply(it.Value(), true)
				n++
			}
			o.limit--
			return err == nil && o.limit > 0
		})
	}
	c.out.ArrayAt(start, n)
	return err
}
