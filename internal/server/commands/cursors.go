package commands

import (
	"bytes"
	"container/list"
	"math/rand/v2"
	"sync"
)

const (
	maxCursorBytes = 16 << 20
	cursorOverhead = 160
)

// cursors gives numbers to places in the order of keys, since clients take a SCAN
// cursor for a number. The numbers are random, so one from another process or
// another member is unknown here.
//
// When they outgrow their memory the oldest go, and first those that have been
// used. So a fast scan does not push out the cursor of a slow one.
type cursors struct {
	mu          sync.Mutex
	byNumber    map[uint64]*list.Element
	fresh, used list.List // of *cursor
	bytes       int
}

type cursor struct {
	number uint64
	key    []byte
	list   *list.List
}

func (c *cursors) add(key []byte) (number uint64) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.byNumber == nil {
		c.byNumber = map[uint64]*list.Element{}
	}
	for number == 0 || c.byNumber[number] != nil {
		number = rand.Uint64N(1 << 53) // all that JavaScript can count
	}
	c.byNumber[number] = c.fresh.PushBack(&cursor{number, bytes.Clone(key), &c.fresh})
	for c.bytes += len(key) + cursorOverhead; c.bytes > maxCursorBytes; {
		from := &c.fresh
		if c.used.Len() > c.fresh.Len()/4 { // some stay, for clients that retry
			from = &c.used
		}
		old := from.Remove(from.Front()).(*cursor)
		delete(c.byNumber, old.number)
		c.bytes -= len(old.key) + cursorOverhead
	}
	return number
}

func (c *cursors) find(number uint64) (key []byte, known bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	e := c.byNumber[number]
	if e == nil {
		return nil, false
	}
	found := e.Value.(*cursor)
	found.list.Remove(e)
	found.list = &c.used
	c.byNumber[number] = c.used.PushBack(found)
	return found.key, true
}
