package offheap

import "golang.org/x/sys/unix"

// Dense says that b, a part of a region that starts on a page boundary, will be
// used throughout. Huge pages then spare most page faults and TLB misses.
func Dense(b []byte) { _ = unix.Madvise(b, unix.MADV_HUGEPAGE) }

// Collapse is Dense for memory that has been touched already.
func Collapse(b []byte) {
	Dense(b)
	_ = unix.Madvise(b, unix.MADV_COLLAPSE)
}
