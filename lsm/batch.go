package lsm

import (
	"fmt"

	"github.com/varve/varve/internal/batch"
	"github.com/varve/varve/kv"
)

const (
	maxBatchBytes = 1 << 30
	// writeBytes is what each write adds to a batch, besides its key and value.
	writeBytes = 8
)

// A Batch is a list of writes for DB.Write to commit atomically, in order. The
// zero Batch is ready. It serves one goroutine, and copies what it is given.
//
// It holds up to 1 GiB, counting keys, values and 8 bytes a write. If it is
// given anything too large, Write fails with ErrTooLarge until Reset.
type Batch struct {
	ops batch.Batch
	err error
}

// Put adds a write that sets key to value.
func (b *Batch) Put(key, value []byte) { b.add(kv.Put, key, value) }

// Delete adds a write that removes key.
func (b *Batch) Delete(key []byte) { b.add(kv.Delete, key, nil) }

// Len returns the number of writes.
func (b *Batch) Len() int { return b.ops.Entries }

// Reset empties the batch, and keeps its memory for the next writes.
func (b *Batch) Reset() {
	b.ops.Reset()
	b.err = nil
}

func (b *Batch) add(kind kv.Kind, key, value []byte) {
	switch {
	case b.err != nil:
	case len(key) > kv.MaxKeyBytes:
		b.err = fmt.Errorf("%w: a key of %d bytes; the limit is 64 KiB", ErrTooLarge, len(key))
	case len(value) > kv.MaxValueBytes:
		b.err = fmt.Errorf("%w: a value of %d bytes; the limit is 512 MiB", ErrTooLarge, len(value))
	case b.ops.Bytes+int64(b.ops.Entries+1)*writeBytes+int64(len(key)+len(value)) > maxBatchBytes:
		b.err = fmt.Errorf("%w: a batch of over 1 GiB; split it", ErrTooLarge)
	default:
		b.ops.Add(kind, key, value)
	}
}
