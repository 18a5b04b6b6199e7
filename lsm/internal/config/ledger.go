package config

import (
	"cmp"
	"log/slog"
	"maps"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/varve/varve/lsm/internal/tablecache"
)

// A Ledger divides the memory limit of the process among its open stores. While
// their budgets fit, each has its own. Otherwise the largest are lowered to one
// level, but not below MinBudget, and they rise again as other stores close.
//
// mu guards every field, and wanted is always the sum over shares. mu is held while a share is
// resized, so it comes before the locks of a tablecache.Set. It is never held with those of a DB.
type Ledger struct {
	mu      sync.Mutex
	total   int64 // the limit, as the last store to open found it
	wanted  int64 // by all the shares
	lowered bool  // some share has less than it wants
	shares  map[*share]struct{}
}

// A share is one store's part of a ledger.
type share struct {
	wanted  int64
	inForce atomic.Int64       // changed under the ledger's lock
	resize  func(budget int64) // is called with each new value of inForce
}

// join adds a share, and sets the limit to total.
func (l *Ledger) join(s *share, total int64) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.shares == nil {
		l.shares = map[*share]struct{}{}
	}
	s.inForce.Store(s.wanted)
	l.shares[s] = struct{}{}
	l.wanted += s.wanted
	l.total = total
	l.rebalance()
}

func (l *Ledger) leave(s *share) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if _, joined := l.shares[s]; joined {
		delete(l.shares, s)
		l.wanted -= s.wanted
		l.rebalance()
	}
}

// rebalance gives each share its max-min fair part of the total. It needs l.mu.
func (l *Ledger) rebalance() {
	wasLowered := l.lowered
	l.lowered = l.wanted > l.total
	if !l.lowered && !wasLowered {
		return
	}
	// The smallest go first, so that what they leave is divided among the others.
	shares := slices.SortedFunc(maps.Keys(l.shares), func(a, b *share) int { return cmp.Compare(a.wanted, b.wanted) })
	left := l.total
	for i, s := range shares {
		budget := max(min(s.wanted, left/int64(len(shares)-i)), MinBudget)
		left -= budget
		previous := s.inForce.Swap(budget)
		if previous != budget {
			s.resize(budget)
		}
	}
}

// JoinLedger gives an opening store its share of the process's memory, until
// LeaveLedger. It logs the share if that is less than the settings ask for.
func (c *Config) JoinLedger(tables *tablecache.Set) {
	limits := c.TableCache
	c.share = &share{wanted: c.Budget, resize: func(budget int64) {
		sizes := divideBudget(budget)
		tables.Resize(min(sizes.cacheBytes, limits.CacheBytes), min(sizes.rootBytes, limits.RootBytes))
	}}
	c.Machine.Ledger.join(c.share, c.Machine.totalBudget())

	requested, inForce := cmp.Or(c.MemoryBudget, DefaultBudget), c.BudgetInForce()
	if inForce == requested {
		return
	}
	const message = "the memory budget is lowered to fit the limits of the process"
	attrs := []slog.Attr{slog.Int64("budget", inForce), slog.Int64("requested", requested)}
	if c.MemoryBudget == 0 {
		c.Info(message, attrs...)
	} else {
		c.Log(slog.LevelWarn, message, attrs...)
	}
}

// LeaveLedger gives the store's share to the others.
func (c *Config) LeaveLedger() { c.Machine.Ledger.leave(c.share) }

// BudgetInForce returns the store's present share of the process's memory.
func (c *Config) BudgetInForce() int64 {
	if c.share == nil {
		return c.Budget
	}
	return c.share.inForce.Load()
}

// NextMemtableBytes returns the size of a new memtable, under the budget in force.
func (c *Config) NextMemtableBytes() int64 {
	return min(c.MemtableBytes, divideBudget(c.BudgetInForce()).memtableBytes)
}
