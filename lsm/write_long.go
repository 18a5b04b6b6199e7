package lsm

import (
	"sync/atomic"
	"time"

	"github.com/varve/varve/internal/base/offheap"
	"github.com/varve/varve/internal/format/batch"
	"github.com/varve/varve/memtable"
)

// longValueBytes is the size from which a put keeps its value off the Go heap, where
// a copy would stay until the next garbage collection, and raise the goal of that.
const longValueBytes = 1 << 20

// A spareBuffer keeps the memory of one long put for the next, which spares that its
// page faults. It is safe for any number of goroutines.
type spareBuffer struct {
	region atomic.Pointer[offheap.Region]
}

// take returns a region of at least the given size.
func (s *spareBuffer) take(size int64) (*offheap.Region, error) {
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

// giveBack keeps a region, or frees it if it is too large to hold on to.
func (s *spareBuffer) giveBack(region *offheap.Region) {
	const maxSpareBytes = 4 << 20
	if len(region.Bytes) > maxSpareBytes || !s.region.CompareAndSwap(nil, region) {
		region.Free()
	}
}

func (s *spareBuffer) free() {
	if region := s.region.Swap(nil); region != nil {
		region.Free()
	}
}

// putLong is PutExpiring for a value of at least longValueBytes.
func (db *DB) putLong(key, value []byte, at time.Time) error {
	if err := db.writable(); err != nil {
		return err
	}
	if err := checkSizes(key, value); err != nil {
		return err
	}
	load := memtable.Load{Entries: 1, Bytes: int64(len(key) + len(value))}
	if at.IsZero() && db.pipeline.IsLarge(load) { // It then needs no copy at all.
		if err := db.admit(load, true); err != nil {
			return err
		}
		return db.pipeline.PutLarge(key, value)
	}
	const encodingBytes = 32 // the kind, two lengths and an expiry
	region, err := db.putBuffer.take(load.Bytes + encodingBytes)
	if err != nil {
		return err
	}
	defer db.putBuffer.giveBack(region)
	b := Batch{ops: batch.Batch{Data: region.Bytes[:0]}}
	b.PutExpiring(key, value, at)
	return db.Write(&b)
}
