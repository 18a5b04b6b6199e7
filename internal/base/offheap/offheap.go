// Package offheap allocates large regions outside the Go heap, where they do not raise
// the garbage collector's goal and cost nothing until touched. It also has hints for
// huge pages and prefetching, and finds out how much memory the process may use.
//
// The race detector watches only the heap, so in a build with it regions come from
// there.
package offheap

import (
	"fmt"
	"runtime"
	"sync/atomic"
	"unsafe"
)

// HugePageBytes is the usual size of a huge page. On Unix, a region whose size is
// a multiple of it is also aligned to it.
const HugePageBytes = 2 << 20

var reservedBytes atomic.Int64

// ReservedBytes returns the address space that all the regions take.
func ReservedBytes() int64 { return reservedBytes.Load() }

// A Region is zeroed, page-aligned memory. The memory goes back to the system at Free
// or, failing that, once the Region is unreachable. A slice of Bytes does not keep it
// alive, and Go pointers that are stored in it are hidden from the garbage collector.
type Region struct {
	Bytes   []byte
	cleanup runtime.Cleanup
}

// New allocates a region, on small pages until Dense says otherwise.
func New(size int64) (*Region, error) {
	if size <= 0 || int64(int(size)) != size {
		return nil, fmt.Errorf("varve: cannot address %d bytes of memory", size)
	}
	b, err := allocate(int(size))
	if err != nil {
		return nil, fmt.Errorf("varve: allocating %d bytes of memory: %w", size, err)
	}
	reservedBytes.Add(size)
	r := &Region{Bytes: b}
	r.cleanup = runtime.AddCleanup(r, free, b)
	return r, nil
}

func free(b []byte) {
	release(b)
	reservedBytes.Add(-int64(len(b)))
}

// Free returns the memory to the system. No slice of it may be used afterwards. A
// second call does nothing, but two may not run at once.
func (r *Region) Free() {
	if r.Bytes != nil {
		r.cleanup.Stop()
		free(r.Bytes)
		r.Bytes = nil
	}
}

// Uint32 returns the word at b[offset:], for atomic use. The caller ensures that it is
// aligned and that all four bytes lie in b.
func Uint32(b []byte, offset int) *atomic.Uint32 {
	return (*atomic.Uint32)(unsafe.Pointer(&b[offset]))
}

// PrefetchValue is Prefetch for a value of any type.
func PrefetchValue[T any](p *T) { Prefetch((*byte)(unsafe.Pointer(p))) }

// Slice views b, which must be aligned for T, as values of T, which must hold no
// pointer. It leaves out bytes at the end that do not make a whole value.
func Slice[T any](b []byte) []T {
	var value T
	return unsafe.Slice((*T)(unsafe.Pointer(unsafe.SliceData(b))), uintptr(len(b))/unsafe.Sizeof(value))
}
