package config

import (
	"cmp"
	"math/bits"
	"runtime"

	"github.com/varve/varve/internal/base/offheap"
	"github.com/varve/varve/lsm/internal/tablecache"
)

// Memory budgets, in bytes.
const (
	DefaultBudget = 256 << 20
	MinBudget     = 4 << 20
)

// A Machine is what a Config depends on besides the options. Tests describe
// other machines than the one that they run on.
type Machine struct {
	Cores int
	// The memory's SpareAddressBytes include what the open stores have taken.
	Memory offheap.System
	Ledger *Ledger // of the stores that share the memory
}

var processLedger Ledger

// ThisMachine describes the machine, and the limits of the process, as they are now.
func ThisMachine() Machine {
	memory := offheap.ReadSystem()
	if memory.SpareAddressBytes != offheap.Unlimited {
		memory.SpareAddressBytes += offheap.ReservedBytes() + tablecache.MappedBytes()
	}
	if bits.UintSize == 32 {
		memory.SpareAddressBytes = min(memory.SpareAddressBytes, 2112<<20) // It leaves 512 MiB for budgets.
	}
	return Machine{Cores: runtime.GOMAXPROCS(0), Memory: memory, Ledger: &processLedger}
}

// usableAddressBytes leaves out the 64 MiB at a time by which the Go heap grows.
func (m Machine) usableAddressBytes() int64 { return max(m.Memory.SpareAddressBytes-64<<20, 0) }

// totalBudget returns the most that the budgets of all stores may add up to.
//
// A process takes up to 1.25 times its budgets and 32 MiB, which must fit in its
// container. Of the address space, budgets get a quarter and mapped tables an
// eighth; the rest is for logs, loaders, pinned memtables, threads and the program.
func (m Machine) totalBudget() int64 {
	return min((m.Memory.ContainerBytes-32<<20)/4*3, m.usableAddressBytes()/4)
}

// budget returns the budget of a store that is alone in its process, and has
// asked for so much, or for the default with zero.
func (m Machine) budget(requested int64) int64 {
	memory := min(m.Memory.PhysicalBytes, m.Memory.ContainerBytes)
	budget := cmp.Or(requested, min(DefaultBudget, memory/2))
	return max(min(budget, memory, m.totalBudget()), MinBudget)
}

// mapBytes returns the most that the stores may map of their tables.
func (m Machine) mapBytes() int64 {
	memory := min(m.Memory.PhysicalBytes, m.Memory.ContainerBytes)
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
