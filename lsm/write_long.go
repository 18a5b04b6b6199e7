package lsm

import (
	"time"

	"github.com/varve/varve/internal/format/batch"
	"github.com/varve/varve/memtable"
)

// longValueBytes is the size from which a put keeps its value off the Go heap, where
// a copy would stay until the next garbage collection, and raise the goal of that.
const longValueBytes = 1 << 20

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
	region, err := db.pipeline.PutBuffer.Take(load.Bytes + encodingBytes)
	if err != nil {
		return err
	}
	defer db.pipeline.PutBuffer.GiveBack(region)
	b := Batch{ops: batch.Batch{Data: region.Bytes[:0]}}
	b.PutExpiring(key, value, at)
	return db.Write(&b)
}
