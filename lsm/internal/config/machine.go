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
	// Memory.SpareAddressBytes includes what the open stores have taken, since the ledger
	// divides that among them again.
	Memory offheap.System
	Ledger *Ledger // of the stores that share the memory
}

const (
	// heapArenaBytes is the address space that the Go heap takes at a time.
	heapArenaBytes = 64 << 20
	// maxAddressBytes32 is the most address space that a 32-bit process counts on. It leaves
	// 512 MiB for budgets.
	maxAddressBytes32 = 2<<30 + heapArenaBytes
	// processOverheadBytes is the memory that a process takes whatever its budgets are.
	processOverheadBytes = 32 << 20
	// maxMemtableBytes bounds a memtable, since a larger one would be slow to search, and
	// its log slow to replay.
	maxMemtableBytes = 256 << 20
)

var processLedger Ledger

// ThisMachine describes the machine, and the limits of the process, as they are now.
func ThisMachine() Machine {
	memory := offheap.ReadSystem()
	if memory.SpareAddressBytes != offheap.Unlimited {
		memory.SpareAddressBytes += offheap.ReservedBytes() + tablecache.MappedBytes()
	}
	if bits.UintSize == 32 {
		memory.SpareAddressBytes = min(memory.SpareAddressBytes, maxAddressBytes32)
	}
	return Machine{Cores: runtime.GOMAXPROCS(0), Memory: memory, Ledger: &processLedger}
}

// usableAddressBytes returns the spare address space, less room for the Go heap to grow.
func (m Machine) usableAddressBytes() int64 { return max(m.Memory.SpareAddressBytes-heapArenaBytes, 0) }

// totalBudget returns the most that the budgets of all stores may add up to.
//
// A process takes up to 1.25 times its budgets and its overhead, which must fit in
// its container. Of the address space, budgets get a quarter and mapped tables an
// eighth; the rest is for logs, loaders, pinned memtables, threads and the program.
func (m Machine) totalBudget() int64 {
	return min((m.Memory.ContainerBytes-processOverheadBytes)/4*3, m.usableAddressBytes()/4)
}

// budget returns the budget of a store that is alone in its process. A request of zero
// asks for the default.
func (m Machine) budget(requested int64) int64 {
	memory := min(m.Memory.PhysicalBytes, m.Memory.ContainerBytes)
	budget := cmp.Or(requested, min(DefaultBudget, memory/2))
	return max(min(budget, memory, m.totalBudget()), MinBudget)
}

// mapBytes returns the most that the stores may map of their tables.
func (m Machine) mapBytes() int64 {
	memory := min(m.Memory.PhysicalBytes, m.Memory.ContainerBytes)
	if memory == offheap.Unlimited {
		memory = 4 << 30 // The size of the memory is unknown, so this is a modest guess.
	}
	return min(memory/2, m.usableAddressBytes()/8)
}

// budgetSizes is how a budget is divided. There are at most two memtables, which
// take half of it. The cache takes three eighths, and the rest is for the roots
// of indexes and for compactions.
type budgetSizes struct{ memtableBytes, cacheBytes, rootBytes int64 }

func divideBudget(budget int64) budgetSizes {
	memtableBytes := min(budget/4-512<<10, maxMemtableBytes)
	return budgetSizes{
		memtableBytes: memtableBytes,
		cacheBytes:    budget - 2*memtableBytes - budget/8,
		rootBytes:     budget / 32,
	}
}
