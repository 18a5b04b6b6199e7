package txn

import (
	"sync/atomic"

	"github.com/varve/varve/internal/format/batch"
	"github.com/varve/varve/internal/wire"
	"github.com/varve/varve/kv"
)

const (
	// recentBytes is how much a History keeps as a rule: a few thousand keys.
	recentBytes = 256 << 10
	// heldBytes is how much it keeps while a transaction holds it.
	heldBytes = 8 << 20
	// maxBatchEntries is the largest batch that is recorded. A larger one would hold up
	// other writers.
	maxBatchEntries = 16 << 10
	// offsetBytes is the size of an element of History.offsets.
	offsetBytes = 4
)

// A History is the keys of the latest writes. Testing a transaction's reads against
// those is far cheaper than walking again the ranges that it scanned, which may be full
// of tombstones, as the head of a queue is.
//
// The writes that it holds always have consecutive sequence numbers, up to last.
//
// Add and Since need the store's writer lock. Any goroutine may call the other methods.
type History struct {
	keys    batch.Batch  // with no values; its bytes are never overwritten
	offsets []int32      // of each write in keys.Data
	last    uint64       // the sequence number of the last write
	holders atomic.Int32 // calls of Hold not yet released
	open    atomic.Int32 // transactions
}

// TxnBegan makes h Wanted until TxnEnded. It comes before the transaction's snapshot, so
// that h misses as little as it can.
func (h *History) TxnBegan() { h.open.Add(1) }

// TxnEnded undoes TxnBegan.
func (h *History) TxnEnded() { h.open.Add(-1) }

// Wanted reports whether any transaction is open. If none is, commits skip Add.
func (h *History) Wanted() bool { return h.open.Load() > 0 }

// Hold makes h keep far more until release is called. It is for a transaction whose
// check takes long, and which must then learn what was written meanwhile.
func (h *History) Hold() (release func()) {
	h.holders.Add(1)
	return func() { h.holders.Add(-1) }
}

// Add records a commit, whose writes are numbered from first. If h has missed the
// commit before it, h forgets all the earlier ones too, so that it never has a hole.
func (h *History) Add(b *batch.Batch, first uint64) {
	if b.Entries > maxBatchEntries {
		return
	}
	if first != h.last+1 {
		h.forget(len(h.offsets))
	}
	limit := recentBytes
	if h.holders.Load() > 0 {
		limit = heldBytes
	}
	var e kv.Entry
	for d := (wire.Decoder{Rest: b.Data}); len(d.Rest) > 0; {
		batch.Next(&d, &e)
		if e.Kind != kv.DeleteRange {
			e.Kind, e.Value = kv.Delete, nil // Only the key matters, and a delete has no value.
		}
		if len(h.keys.Data)+offsetBytes*len(h.offsets) > limit {
			h.forget((len(h.offsets) + 1) / 2)
		}
		h.offsets = append(h.offsets, int32(len(h.keys.Data)))
		h.keys.Add(e.Kind, e.Key, e.Value)
	}
	h.last = first + uint64(b.Entries) - 1
}

// forget drops the oldest n writes. It only moves the start of the slices, so what
// Since has returned stays intact, and append drops their memory in time.
func (h *History) forget(n int) {
	dropped := int32(len(h.keys.Data))
	if n < len(h.offsets) {
		dropped = h.offsets[n]
	}
	h.keys.Data = h.keys.Data[dropped:]
	h.offsets = h.offsets[n:]
	for i := range h.offsets {
		h.offsets[i] -= dropped
	}
}

// Since returns the writes above seq, if h has them all up to last. They may be read
// without the writer lock.
func (h *History) Since(seq, last uint64) (b batch.Batch, ok bool) {
	if last != h.last || last <= seq || last-seq > uint64(len(h.offsets)) {
		return b, false
	}
	start := h.offsets[len(h.offsets)-int(last-seq)]
	return batch.Batch{Data: h.keys.Data[start:]}, true
}
