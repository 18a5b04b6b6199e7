package pipeline

import (
	"sync/atomic"

	"github.com/varve/varve/internal/base/offheap"
)

// A SpareBuffer keeps the memory of one long put for the next, which spares that its
// page faults. It is safe for any number of goroutines.
type SpareBuffer struct {
	region atomic.Pointer[offheap.Region]
}

// Take returns a region of at least the given size.
func (s *SpareBuffer) Take(size int64) (*offheap.Region, error) {
	if region := s.region.Swap(nil); region != nil {
		if int64(len(region.Bytes)) >= size {
			return region, nil
		}
		region.Free()
	}
	region, err := offheap.New(size)
	if err == nil {
		offheap.Dense(region.Bytes)
	}
	return region, err
}

// GiveBack keeps a region, or frees it if it is too large to hold on to.
func (s *SpareBuffer) GiveBack(region *offheap.Region) {
	const maxSpareBytes = 4 << 20
	if len(region.Bytes) > maxSpareBytes || !s.region.CompareAndSwap(nil, region) {
		region.Free()
	}
}

// Free frees the region that is kept, if there is one.
func (s *SpareBuffer) Free() {
	if region := s.region.Swap(nil); region != nil {
		region.Free()
	}
}
