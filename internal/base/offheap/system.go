package offheap

import "math"

// Unlimited stands for a limit that is not set, or is not known.
const Unlimited = math.MaxInt64

// CanSpare reports whether size bytes of address space can go to something that
// the process could do without, such as a cache. It cannot do without the next
// 64 MiB of the Go heap or a new thread's stack, and the rest of the program may
// have taken any amount since the stores were sized.
func CanSpare(size int64) bool { return spareAddressBytes()-size >= runtimeReserveBytes }

// runtimeReserveBytes is the address space that CanSpare leaves for the Go runtime: one
// arena of the heap, and some threads' stacks.
const runtimeReserveBytes = 80 << 20

// A System holds the limits on the memory of this process. Any may be Unlimited.
type System struct {
	// PhysicalBytes is the machine's memory.
	PhysicalBytes int64
	// ContainerBytes is the lowest limit of the control groups that the process
	// is in, if that is less. It includes the page cache.
	ContainerBytes int64
	// SpareAddressBytes is how much more may be mapped, under ulimit -v and -d.
	SpareAddressBytes int64
}
