// Package meter counts what readers do, without a counter that they all share.
package meter

import (
	"sync/atomic"

	"github.com/varve/varve/internal/base/epoch"
)

// What is counted.
const (
	ReadBytes = iota
	CacheHits
	CacheMisses
	FilterHits   // the filter said that a table lacks a key
	FilterMisses // it did not, though the table does
	kinds
)

// Counts are one goroutine's, or a total.
type Counts [kinds]int64

// A Meter is safe for any number of goroutines.
type Meter struct {
	stripes [epoch.Stripes]struct {
		counts [kinds]atomic.Int64
		_      [128 - 8*kinds]byte
	}
}

// Add counts n of one kind.
func (m *Meter) Add(kind int, n int64) { m.stripes[epoch.Stripe()].counts[kind].Add(n) }

// Take moves c into m.
func (m *Meter) Take(c *Counts) {
	stripe := &m.stripes[epoch.Stripe()]
	for i, n := range c {
		if n != 0 {
			stripe.counts[i].Add(n)
		}
	}
	*c = Counts{}
}

// Total returns all that m has taken.
func (m *Meter) Total() (c Counts) {
	for s := range m.stripes {
		for i := range c {
			c[i] += m.stripes[s].counts[i].Load()
		}
	}
	return c
}
