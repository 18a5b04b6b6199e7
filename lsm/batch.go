package lsm

import (
	"fmt"
	"time"

	"github.com/varve/varve/internal/format/batch"
	"github.com/varve/varve/kv"
	"github.com/varve/varve/lsm/internal/config"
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
func (b *Batch) Put(key, value []byte) {
	if b.admit(checkSizes(key, value), len(key)+len(value)) {
		b.ops.Add(kv.Put, key, value)
	}
}

// PutExpiring adds a write that sets key to value until a time, as for DB.
func (b *Batch) PutExpiring(key, value []byte, at time.Time) {
	if at.IsZero() {
		b.Put(key, value)
	} else if b.admit(checkSizes(key, value), len(key)+len(value)+kv.ExpiryBytes) {
		b.ops.AddExpiring(key, value, expiryOf(at))
	}
}

// Delete adds a write that removes key.
func (b *Batch) Delete(key []byte) {
	if b.admit(checkSizes(key, nil), len(key)) {
		b.ops.Add(kv.Delete, key, nil)
	}
}

// DeleteRange adds a write that removes the keys in r, unless r is empty.
func (b *Batch) DeleteRange(r Range) {
	if r = (Range{shortBound(r.Start), shortBound(r.End)}); !r.empty() && b.admit(nil, len(r.Start)+len(r.End)) {
		b.ops.Add(kv.DeleteRange, r.Start, r.End)
	}
}

// shortBound returns a bound of at most kv.MaxBoundBytes that parts the same keys.
func shortBound(b []byte) []byte {
	if len(b) <= kv.MaxKeyBytes {
		return b
	}
	return After(b[:kv.MaxKeyBytes])
}

// Len returns the number of writes.
func (b *Batch) Len() int { return b.ops.Entries }

// Reset empties the batch, and keeps its memory for the next writes.
func (b *Batch) Reset() {
	b.ops.Reset()
	b.err = nil
}

// admit reports whether a write of some bytes, with the given fault, may be added.
func (b *Batch) admit(fault error, bytes int) bool {
	if fault == nil && b.ops.Bytes+int64(b.ops.Entries+1)*writeBytes+int64(bytes) > maxBatchBytes {
		fault = fmt.Errorf("%w: a batch or transaction of over 1 GiB; split it", ErrTooLarge)
	}
	if b.err == nil {
		b.err = fault
	}
	return b.err == nil
}

func checkSizes(key, value []byte) error {
	switch {
	case len(key) > kv.MaxKeyBytes:
		return fmt.Errorf("%w: a key of %d bytes; the limit is 64 KiB", ErrTooLarge, len(key))
	case len(value) > kv.MaxValueBytes:
		return fmt.Errorf("%w: a value of %d bytes; the limit is 512 MiB", ErrTooLarge, len(value))
	}
	return nil
}

// expiryOf returns kv.Never for the zero time, and otherwise Unix milliseconds.
func expiryOf(at time.Time) int64 {
	if at.IsZero() {
		return kv.Never
	}
	return config.Millis(at)
}
