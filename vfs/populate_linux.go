package vfs

import (
	"sync/atomic"

	"golang.org/x/sys/unix"
)

// A populatedSet has a bit for each chunk of MapAlignment bytes of a mapping, which is
// set once the chunk has been read.
//
// The runtime cannot stop a goroutine that is in a page fault, so a fault that waits
// for the disk holds up the garbage collector, and then every goroutine. The first read
// of a chunk therefore takes its faults in a system call, which costs about a tenth
// more. A page that the kernel evicts later still faults.
type populatedSet []atomic.Uint32

func newPopulatedSet(length int) populatedSet { return make(populatedSet, length/MapAlignment/32+1) }

// populate readies data[start:end] for reading. If it fails, as it does before
// Linux 5.14 and beyond the end of the file, the read faults as it would have.
func (s populatedSet) populate(data []byte, start, end int) {
	first, last := start/MapAlignment, (end-1)/MapAlignment
	for first <= last && s[first/32].Load()&(1<<(first%32)) != 0 {
		first++
	}
	if first > last {
		return
	}
	_ = unix.Madvise(data[first*MapAlignment:min((last+1)*MapAlignment, len(data))], unix.MADV_POPULATE_READ)
	for i := first; i <= last; i++ {
		s[i/32].Or(1 << (i % 32))
	}
}
