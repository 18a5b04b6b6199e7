package commands

import (
	"bytes"
	"container/list"
	"math/rand/v2"
	"sync"
)

const (
	maxCursorBytes = 16 << 20 // of all the cursors together
	cursorOverhead = 160      // about the memory of a cursor, apart from its key
	// cursorNumbers bounds the numbers by what a JavaScript client can hold exactly.
	cursorNumbers = 1 << 53
)

// cursors maps SCAN cursors to the keys at which their scans resume, since clients
// expect a cursor to be a number. The numbers are random, so a cursor from another
// process or another member is unknown here.
//
// When the cursors outgrow their memory the oldest are evicted, starting with those that
// have been used. So a fast scan does not push out the cursor of a slow one. mu guards
// all the fields, and each cursor is in byNumber and in exactly one of the lists.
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

// add returns a new cursor for a key. It is never zero, which means the end of a scan.
func (c *cursors) add(key []byte) (number uint64) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.byNumber == nil {
		c.byNumber = map[uint64]*list.Element{}
	}
	for number == 0 || c.byNumber[number] != nil {
		number = rand.Uint64N(cursorNumbers)
	}
	c.byNumber[number] = c.fresh.PushBack(&cursor{number, bytes.Clone(key), &c.fresh})
	c.bytes += len(key) + cursorOverhead
	for c.bytes > maxCursorBytes {
		from := &c.fresh
		// Some used cursors are kept, for clients that retry.
		if c.used.Len() > c.fresh.Len()/4 {
			from = &c.used
		}
		old := from.Remove(from.Front()).(*cursor)
		delete(c.byNumber, old.number)
		c.bytes -= len(old.key) + cursorOverhead
	}
	return number
}

// find returns the key of a cursor, and marks the cursor as used.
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
