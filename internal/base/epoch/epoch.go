// Package epoch lets readers use shared things without a lock or a shared
// counter, and tells a writer when a thing that it unlinked is out of use.
//
// A reader brackets its work with Enter and Exit. A writer makes a thing
// unreachable, calls Wait, and may then free it: every reader that could have
// found it has left. Since one slow reader holds up every writer, a Gate is never
// held across I/O. Readers that may wait for the disk borrow a RefCount.
package epoch

import (
	"sync"
	"sync/atomic"
	"unsafe"
)

const stripeBits = 6

// Stripes is the number of results that Stripe has.
const Stripes = 1 << stripeBits

// Stripe returns a number that mostly differs between goroutines, to keep them
// off each other's cache lines. A stack address gives one for free.
func Stripe() int {
	var local byte
	return int(uint32(uintptr(unsafe.Pointer(&local))>>11) * 0x9e3779b1 >> (32 - stripeBits))
}

// A Gate counts readers. Use New.
type Gate struct {
	// Readers count themselves under the parity of the epoch that they saw.
	// The epoch advances only when no reader of the other parity is left.
	epoch   atomic.Uint32
	drained chan struct{}
	waiter  sync.Mutex
	_       [64]byte
	stripes [Stripes]struct {
		readers [2]atomic.Int32
		_       [120]byte
	}
}

// New returns a gate with no readers.
func New() *Gate { return &Gate{drained: make(chan struct{}, 1)} }

// A Pass stands for one reader inside a gate.
type Pass struct {
	readers *atomic.Int32
	epoch   uint32
}

// Enter never blocks, and may be nested.
func (g *Gate) Enter() Pass {
	stripe := &g.stripes[Stripe()]
	for {
		epoch := g.epoch.Load()
		p := Pass{&stripe.readers[epoch&1], epoch}
		p.readers.Add(1)
		if g.epoch.Load() == epoch {
			return p
		}
		g.Exit(p)
	}
}

// Exit ends what Enter began.
func (g *Gate) Exit(p Pass) {
	if p.readers.Add(-1) == 0 && g.epoch.Load() != p.epoch {
		select {
		case g.drained <- struct{}{}:
		default:
		}
	}
}

// Wait returns once every reader that entered before the call has left. The
// caller must not be one of them.
func (g *Gate) Wait() {
	g.waiter.Lock()
	defer g.waiter.Unlock()
	for range 2 {
		for !g.advance() {
			<-g.drained
		}
	}
}

// TryAdvance is Wait in steps that never block, which a reader may take too.
// What was unlinked before one successful call is out of use after the next.
func (g *Gate) TryAdvance() bool {
	if !g.waiter.TryLock() {
		return false
	}
	defer g.waiter.Unlock()
	return g.advance()
}

func (g *Gate) advance() bool {
	next := g.epoch.Load() + 1
	for i := range g.stripes {
		if g.stripes[i].readers[next&1].Load() != 0 {
			return false
		}
	}
	g.epoch.Store(next)
	return true
}
