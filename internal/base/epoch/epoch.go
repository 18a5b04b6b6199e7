// Package epoch lets readers use shared memory without a lock or a shared counter, and
// tells a writer when memory that it has unlinked is out of use. It has two tools for
// that.
//
// A Gate does epoch-based reclamation, much like RCU. A reader brackets its work with
// Enter and Exit. A writer makes an object unreachable, calls Wait, and may then free
// it, because every reader that could have found it has left. One slow reader holds up
// every writer, so a reader never stays in a Gate across I/O.
//
// A RefCount is a reference count with hazard pointers. It protects a single object, so
// it suits readers that may wait for the disk.
package epoch

import (
	"sync"
	"sync/atomic"
	"unsafe"
)

const (
	stripeBits = 6
	// stackBits is the base 2 logarithm of the smallest goroutine stack.
	stackBits = 11
	// goldenRatio is the multiplier of Fibonacci hashing.
	goldenRatio = 0x9e3779b1
)

// Stripes is the number of results that Stripe has.
const Stripes = 1 << stripeBits

// Stripe returns a number below Stripes that mostly differs between goroutines, to keep
// them off each other's cache lines. It hashes an address on the stack, which costs
// almost nothing. Stacks move, so one goroutine may get different results.
func Stripe() int {
	var local byte
	return int(uint32(uintptr(unsafe.Pointer(&local))>>stackBits) * goldenRatio >> (32 - stripeBits))
}

// A Gate counts the readers that are inside it. Use New.
//
// Time is cut into numbered epochs, and a reader belongs to the epoch in which it
// entered. The invariant is that every reader belongs to the current epoch or to the one
// before. So two counters suffice, one for even epochs and one for odd, and the epoch
// may advance only when the counter of the one before is zero. New readers join the
// other counter, so a stream of them cannot starve a writer.
//
// It follows that a grace period is two advances. If an object is unlinked in epoch e,
// readers of e-1 and of e may hold it. The advance to e+1 shows that the first have
// left, and the advance to e+2 that the second have.
//
// Enter and Exit take no lock. The epoch changes only under waiter.
type Gate struct {
	epoch atomic.Uint32
	// drained wakes Wait to look at the counters again. It holds one signal, so one that
	// is sent just before Wait blocks is not lost. A stale signal does no harm.
	drained chan struct{}
	waiter  sync.Mutex
	_       [64]byte
	// Each counter is split into stripes, which padding keeps on separate cache lines.
	stripes [Stripes]struct {
		readers [2]atomic.Int32 // by the parity of the epoch
		_       [120]byte
	}
}

// New returns a gate with no readers.
func New() *Gate { return &Gate{drained: make(chan struct{}, 1)} }

// A Pass stands for one reader inside a gate.
type Pass struct {
	readers *atomic.Int32 // the counter that Enter raised
	epoch   uint32
}

// Enter lets a reader in, until it gives the Pass to Exit. It never blocks, and may be
// nested.
func (g *Gate) Enter() Pass {
	stripe := &g.stripes[Stripe()]
	for {
		epoch := g.epoch.Load()
		p := Pass{&stripe.readers[epoch&1], epoch}
		p.readers.Add(1)
		// If the epoch has moved since the first load, a writer may have checked this
		// counter before it was raised, and the reader would break the invariant. It
		// has read nothing yet, so it can simply start again.
		if g.epoch.Load() == epoch {
			return p
		}
		g.Exit(p)
	}
}

// Exit ends what Enter began.
func (g *Gate) Exit(p Pass) {
	// Wait can be waiting only for readers of the epoch before the current one.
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

// TryAdvance tries to advance the epoch once, and reports whether it did. It never
// blocks, so a reader inside the gate may call it too. What was unlinked before one
// successful call is out of use after the next.
func (g *Gate) TryAdvance() bool {
	if !g.waiter.TryLock() {
		return false
	}
	defer g.waiter.Unlock()
	return g.advance()
}

// advance starts the next epoch, unless a reader of the previous one, whose counter the
// next will reuse, is still inside. It needs g.waiter.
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
