//go:build unix && !race

package offheap

import (
	"unsafe"

	"golang.org/x/sys/unix"
)

// allocate maps size bytes of anonymous memory.
func allocate(size int) ([]byte, error) {
	padding := 0
	if size%HugePageBytes == 0 {
		// Most kernels align a mapping only to a small page. So map one huge page too
		// much, and trim both ends.
		padding = HugePageBytes
	}
	start, err := unix.MmapPtr(-1, 0, nil, uintptr(size+padding), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANON)
	if err != nil {
		return nil, err
	}
	b := unsafe.Slice((*byte)(start), size+padding)
	if padding > 0 {
		// The highest aligned place is next to the region before, so the kernel can
		// count the two as one mapping.
		skip := padding - int(uintptr(start)%HugePageBytes)
		release(b[:skip])
		release(b[skip+size:])
		b = b[skip : skip+size : skip+size]
	}
	sparse(b)
	return b, nil
}

func release(b []byte) {
	if len(b) > 0 {
		_ = unix.MunmapPtr(unsafe.Pointer(&b[0]), uintptr(len(b)))
	}
}
