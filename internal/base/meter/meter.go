// Package meter counts what readers do, without a counter that they all share.
package meter

import (
	"sync/atomic"

	"github.com/varve/varve/internal/base/epoch"
)

// These are the kinds of count. They index Counts.
const (
	ReadBytes = iota
	CacheHits
	CacheMisses
	FilterHits   // the filter said that a table lacks a key
	FilterMisses // false positives: the filter passed a key that the table lacks
	kinds
)

// Counts holds one number of each kind. A reader may gather its own in one, without
// atomic operations, and hand them to Take.
type Counts [kinds]int64

// A Meter sums counts for any number of goroutines. They mostly add to different
// stripes, which padding keeps on separate cache lines.
type Meter struct {
	stripes [epoch.Stripes]struct {
		counts [kinds]atomic.Int64
		_      [128 - 8*kinds]byte
	}
}

// Add counts n of one kind.
func (m *Meter) Add(kind int, n int64) { m.stripes[epoch.Stripe()].counts[kind].Add(n) }

// Take adds c to m, and sets c to zero.
func (m *Meter) Take(c *Counts) {
	stripe := &m.stripes[epoch.Stripe()]
	for i, n := range c {
		if n != 0 {
			stripe.counts[i].Add(n)
		}
	}
	*c = Counts{}
}

// Total returns the sums so far. While others are adding, they are not of one instant.
func (m *Meter) Total() (c Counts) {
	for s := range m.stripes {
		for i := range c {
			c[i] += m.stripes[s].counts[i].Load()
		}
	}
	return c
}
