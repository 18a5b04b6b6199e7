package lsm

import (
	"cmp"
	"log/slog"
	"maps"
	"math/bits"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/varve/varve/internal/base/offheap"
	"github.com/varve/varve/lsm/internal/tablecache"
)

const (
	defaultBudget = 256 << 20
	minBudget     = 4 << 20
)

// A machine is what a config depends on besides the options. Tests describe
// other machines than the one that they run on.
type machine struct {
	cores int
	// The memory's SpareAddressBytes include what the open stores have taken.
	memory  offheap.System
	budgets *budgetLedger // of the stores that share the memory
}

var processBudgets budgetLedger

func thisMachine() machine {
	memory := offheap.ReadSystem()
	if memory.SpareAddressBytes != offheap.Unlimited {
		memory.SpareAddressBytes += offheap.ReservedBytes() + tablecache.MappedBytes()
	}
	if bits.UintSize == 32 {
		memory.SpareAddressBytes = min(memory.SpareAddressBytes, 2112<<20) // It leaves 512 MiB for budgets.
	}
	return machine{cores: runtime.GOMAXPROCS(0), memory: memory, budgets: &processBudgets}
}

// usableAddressBytes leaves out the 64 MiB at a time by which the Go heap grows.
func (m machine) usableAddressBytes() int64 { return max(m.memory.SpareAddressBytes-64<<20, 0) }

// totalBudget returns the most that the budgets of all stores may add up to.
//
// A process takes up to 1.25 times its budgets and 32 MiB, which must fit in its
// container. Of the address space, budgets get a quarter and mapped tables an
// eighth; the rest is for logs, loaders, pinned memtables, threads and the program.
func (m machine) totalBudget() int64 {
	return min((m.memory.ContainerBytes-32<<20)/4*3, m.usableAddressBytes()/4)
}

// budget returns the budget of a store that is alone in its process, and has
// asked for so much, or for the default with zero.
func (m machine) budget(requested int64) int64 {
	memory := min(m.memory.PhysicalBytes, m.memory.ContainerBytes)
	budget := cmp.Or(requested, min(defaultBudget, memory/2))
	return max(min(budget, memory, m.totalBudget()), minBudget)
}

// mapBytes returns the most that the stores may map of their tables.
func (m machine) mapBytes() int64 {
	memory := min(m.memory.PhysicalBytes, m.memory.ContainerBytes)
	if memory == offheap.Unlimited {
		memory = 4 << 30 // A modest guess.
	}
	return min(memory/2, m.usableAddressBytes()/8)
}

// budgetSizes is how a budget is divided. There are at most two memtables, which
// take half of it. The cache takes three eighths, and the rest is for the roots
// of indexes and for compactions.
type budgetSizes struct{ memtableBytes, cacheBytes, rootBytes int64 }

func divideBudget(budget int64) budgetSizes {
	// A larger memtable would be slow to search, and slow to recover.
	memtableBytes := min(budget/4-512<<10, 256<<20)
	return budgetSizes{
		memtableBytes: memtableBytes,
		cacheBytes:    budget - 2*memtableBytes - budget/8,
		rootBytes:     budget / 32,
	}
}

// A budgetLedger shares out a limit of the process among its open stores. While
// their budgets fit, each has its own. Otherwise the largest are lowered to one
// level, but not below minBudget, and they rise again as other stores close.
//
// Its lock is taken before those of a tablecache.Set, and never with those of a DB.
type budgetLedger struct {
	mu      sync.Mutex
	total   int64 // the limit, as the last store to open found it
	wanted  int64 // by all the shares
	lowered bool  // some share has less than it wants
	shares  map[*budgetShare]struct{}
}

// A budgetShare is one store's part of a ledger.
type budgetShare struct {
	wanted  int64
	inForce atomic.Int64       // changed under the ledger's lock
	resize  func(budget int64) // is called with each new value of inForce
}

// join adds a share, and sets the limit to total.
func (l *budgetLedger) join(s *budgetShare, total int64) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.shares == nil {
		l.shares = map[*budgetShare]struct{}{}
	}
	s.inForce.Store(s.wanted)
	l.shares[s] = struct{}{}
	l.wanted += s.wanted
	l.total = total
	l.rebalance()
}

func (l *budgetLedger) leave(s *budgetShare) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if _, joined := l.shares[s]; joined {
		delete(l.shares, s)
		l.wanted -= s.wanted
		l.rebalance()
	}
}

// rebalance needs l.mu.
func (l *budgetLedger) rebalance() {
	wasLowered := l.lowered
	l.lowered = l.wanted > l.total
	if !l.lowered && !wasLowered {
		return
	}
	// The smallest go first, so that what they leave is divided among the others.
	shares := slices.SortedFunc(maps.Keys(l.shares), func(a, b *budgetShare) int { return cmp.Compare(a.wanted, b.wanted) })
	left := l.total
	for i, s := range shares {
		budget := max(min(s.wanted, left/int64(len(shares)-i)), minBudget)
		left -= budget
		if s.inForce.Swap(budget) != budget {
			s.resize(budget)
		}
	}
}

// joinBudgets gives an opening store its share of the process's memory, and logs
// that if it is less than the options ask for.
func (db *DB) joinBudgets() {
	cfg, set := &db.cfg, db.tables
	limits := cfg.limits
	db.share = &budgetShare{wanted: cfg.budget, resize: func(budget int64) {
		sizes := divideBudget(budget)
		set.Resize(min(sizes.cacheBytes, limits.CacheBytes), min(sizes.rootBytes, limits.RootBytes))
	}}
	cfg.machine.budgets.join(db.share, cfg.machine.totalBudget())

	requested, inForce := cmp.Or(cfg.MemoryBudget, defaultBudget), db.share.inForce.Load()
	if inForce == requested {
		return
	}
	const message = "the memory budget is lowered to fit the limits of the process"
	attrs := []slog.Attr{slog.Int64("budget", inForce), slog.Int64("requested", requested)}
	if cfg.MemoryBudget == 0 {
		cfg.info(message, attrs...)
	} else {
		cfg.log(slog.LevelWarn, message, attrs...)
	}
}

// memtableBytes returns the size of the next memtable, under the budget in force.
func (db *DB) memtableBytes() int64 {
	return min(db.cfg.memtableBytes, divideBudget(db.share.inForce.Load()).memtableBytes)
}
