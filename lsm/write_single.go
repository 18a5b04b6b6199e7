package lsm

import (
	"sync"

	"github.com/varve/varve/internal/base/spare"
)

// A single is the batch of a call that makes one write. Singles are reused, so that such a
// call allocates nothing.
type single struct {
	Batch
	large bool // it belongs to largeSingles
}

// largeSingleBytes is the size of a write from which its batch is too large to keep one
// for each core, as a sync.Pool does. Beside the copying of so many bytes, the lock of a
// spare.List costs nothing.
const largeSingleBytes = 16 << 10

var (
	smallSingles = sync.Pool{New: func() any { return new(single) }}
	largeSingles spare.List[single]
)

// newSingle returns an empty batch for a write of about the given size.
func newSingle(bytes int) *single {
	if bytes < largeSingleBytes {
		return smallSingles.Get().(*single)
	}
	if b := largeSingles.Get(); b != nil {
		return b
	}
	return &single{large: true}
}

// writeSingle commits b, and keeps it for another call.
func (db *DB) writeSingle(b *single) error {
	err := db.Write(&b.Batch)
	b.Reset()
	if b.large {
		largeSingles.Put(b)
	} else {
		smallSingles.Put(b)
	}
	return err
}
