package server

import (
	"bytes"
	"net"
	"sync"
	"time"
)

const outboxChunkBytes = 64 << 10

// An outbox is a socket whose writes do not wait for the client, up to a limit.
// Many clients send a whole pipeline before they read a reply, and a server that
// stopped reading as soon as it could not write would lock with them.
//
// A write goes straight to the socket if it can. Only for the rest is there a
// goroutine, which wait waits for.
type outbox struct {
	*direct
	stall time.Duration

	mu      sync.Mutex
	changed sync.Cond
	limit   int
	chunks  [][]byte // the first is being written
	bytes   int
	err     error
}

func newOutbox(socket net.Conn, stall time.Duration) *outbox {
	o := &outbox{direct: newDirect(socket), stall: stall}
	o.changed.L = &o.mu
	return o
}

func (o *outbox) setLimit(n int) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.limit = n
}

func (o *outbox) Write(p []byte) (int, error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	taken := 0
	if o.bytes == 0 && o.err == nil {
		taken, o.err = o.offer(p)
	}
	for taken < len(p) && o.err == nil {
		if o.bytes >= o.limit {
			o.awaitProgress()
			continue
		}
		if o.bytes == 0 {
			go o.drain()
		}
		n := min(len(p)-taken, outboxChunkBytes)
		if last := len(o.chunks) - 1; last > 0 && len(o.chunks[last])+n <= outboxChunkBytes {
			o.chunks[last] = append(o.chunks[last], p[taken:][:n]...)
		} else {
			o.chunks = append(o.chunks, bytes.Clone(p[taken:][:n]))
		}
		taken = taken + n
		o.bytes = o.bytes + n
	}
	return taken, o.err
}

// awaitProgress closes the socket if the client takes nothing for too long.
func (o *outbox) awaitProgress() {
	defer time.AfterFunc(o.stall, func() { _ = o.Close() }).Stop() // drain then fails
	o.changed.Wait()
}

func (o *outbox) drain() {
	o.mu.Lock()
	defer o.mu.Unlock()
	for o.bytes > 0 {
		chunk := o.chunks[0]
		o.mu.Unlock()
		_, err := o.Conn.Write(chunk)
		o.mu.Lock()
		o.chunks[0] = nil
		o.chunks = o.chunks[1:]
		o.bytes = o.bytes - len(chunk)
		if err != nil {
			o.chunks = nil
			o.bytes = 0
			o.err = err
		}
		o.changed.Broadcast()
	}
}

// wait returns once all has been sent, or never can be.
func (o *outbox) wait() {
	o.mu.Lock()
	defer o.mu.Unlock()
	for o.bytes > 0 {
		o.awaitProgress()
	}
}
