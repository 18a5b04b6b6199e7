package server

import (
	"bytes"
	"net"
	"sync"
	"time"
)

const outboxChunkBytes = 64 << 10

// An outbox is a socket whose writes do not wait for the client, up to a limit. Many
// clients send a whole pipeline before they read a reply, so a server that stopped
// reading as soon as it could not write would deadlock with them.
//
// A write goes straight to the socket if it can, and only the rest is queued. mu guards
// the queue. One drain goroutine runs while bytes is above zero, and nothing else writes
// to the socket then, which keeps the replies in order. The owner calls wait before it
// closes the socket.
type outbox struct {
	*directSocket
	stall time.Duration // how long a blocked writer waits for the client to read

	mu      sync.Mutex
	changed sync.Cond // a chunk has been written, or has failed
	limit   int       // of bytes, at which Write blocks
	chunks  [][]byte  // drain is writing the first, so it must not grow
	bytes   int       // in chunks
	err     error     // the first failure, which every later Write returns
}

func newOutbox(socket net.Conn, stall time.Duration) *outbox {
	o := &outbox{directSocket: newDirectSocket(socket), stall: stall}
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
		taken, o.err = o.tryWrite(p)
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
		taken += n
		o.bytes += n
	}
	return taken, o.err
}

// awaitProgress waits, with o.mu held, for drain to finish a chunk. If the client reads
// nothing for too long it closes the socket, which makes drain fail.
func (o *outbox) awaitProgress() {
	timer := time.AfterFunc(o.stall, func() { _ = o.Close() })
	defer timer.Stop()
	o.changed.Wait()
}

// drain writes the queue to the socket until it is empty or a write fails.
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
		o.bytes -= len(chunk)
		if err != nil {
			o.chunks = nil
			o.bytes = 0
			o.err = err
		}
		o.changed.Broadcast()
	}
}

// wait returns once everything has been sent, or never can be.
func (o *outbox) wait() {
	o.mu.Lock()
	defer o.mu.Unlock()
	for o.bytes > 0 {
		o.awaitProgress()
	}
}
