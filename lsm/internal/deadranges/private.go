package deadranges

import (
	"sync"
	"sync/atomic"
)

// A Pool is the memory that all the Privates of a store share.
type Pool struct {
	// MaxBytes is set before the first use.
	MaxBytes  int64
	usedBytes atomic.Int64
}

// A Private holds the ranges that are dead for one snapshot, transaction or
// iterator, though they may not be for the store: their keys were written later, or
// the transaction has deleted them.
//
// The store's writes cannot change what its owner sees. Only a transaction's own
// writes can, so here a sequence number counts those, and is zero for other owners.
//
// The zero Private is empty. It is safe for any number of goroutines.
type Private struct {
	current atomic.Pointer[Set]

	mu        sync.Mutex // orders changes
	pool      *Pool      // nil until the first finding
	heldBytes int64      // of pool
	closed    bool
}

// Current returns the dead ranges.
func (p *Private) Current() *Set { return p.current.Load() }

// Add copies in a finding, for an owner that is at seq.
func (p *Private) Add(f Finding, seq uint64, pool *Pool) {
	if f.empty() {
		return
	}
	f = f.owned()
	p.mu.Lock()
	defer p.mu.Unlock()
	if !p.closed {
		p.pool = pool
		p.publish(seq, p.Current().tree().add(&f, seq))
	}
}

// Cut takes out a key that the transaction is about to put.
func (p *Private) Cut(key []byte) {
	if p.Current().tree().find(key) == nil {
		return
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if set := p.Current(); set.tree().find(key) != nil {
		p.publish(set.validFrom, set.root.cut(key))
	}
}

// publish makes tree the current set, as far as the pool has room. It needs p.mu.
func (p *Private) publish(validFrom uint64, tree *node) {
	// Each owner may keep a few ranges even when others have taken the whole pool.
	const ownBytes = 4 << 10
	free := p.pool.MaxBytes - p.pool.usedBytes.Load()
	tree = tree.shrink(max(p.heldBytes+free, ownBytes))
	p.pool.usedBytes.Add(tree.totalBytes() - p.heldBytes)
	p.heldBytes = tree.totalBytes()
	p.current.Store(newSet(validFrom, tree))
}

// Close drops the ranges, gives their memory back to the pool, and ignores all
// later findings.
func (p *Private) Close() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.closed = true
	if p.pool != nil {
		p.publish(0, nil)
	}
}
