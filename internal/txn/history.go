package txn

import (
	"github.com/varve/varve/internal/batch"
	"github.com/varve/varve/internal/wire"
	"github.com/varve/varve/kv"
)

const maxHistoryBytes = 256 << 10

// A History is the keys of the last few thousand writes. Testing a long stretch
// against those is far cheaper than walking it, which for a queue would mean all
// its earlier pops. It belongs to the store's writer.
type History struct {
	keys    batch.Batch // with no values
	offsets []int       // of each write
	last    uint64
}

// Add records a commit, whose writes are numbered from first. It forgets all that
// came before any commit that it was not given.
func (h *History) Add(b *batch.Batch, first uint64) {
	if first != h.last+1 {
		h.keys.Reset()
		h.offsets = h.offsets[:0]
	}
	var e kv.Entry
	for d := (wire.Decoder{Rest: b.Data}); len(d.Rest) > 0; {
		if batch.Next(&d, &e); e.Kind != kv.DeleteRange {
			e.Kind, e.Value = kv.Delete, nil
		}
		if len(h.keys.Data)+8*len(h.offsets) > maxHistoryBytes {
			h.forgetHalf()
		}
		h.offsets = append(h.offsets, len(h.keys.Data))
		h.keys.Add(e.Kind, e.Key, e.Value)
	}
	h.last = first + uint64(b.Entries) - 1
}

func (h *History) forgetHalf() {
	n := (len(h.offsets) + 1) / 2
	bytes := append(h.offsets, len(h.keys.Data))[n]
	h.keys.Data, h.offsets = append(h.keys.Data[:0], h.keys.Data[bytes:]...), append(h.offsets[:0], h.offsets[n:]...)
	for i := range h.offsets {
		h.offsets[i] -= bytes
	}
}

// Since returns the writes above seq, if h has them all up to last.
func (h *History) Since(seq, last uint64) (b batch.Batch, ok bool) {
	if last != h.last || last <= seq || last-seq > uint64(len(h.offsets)) {
		return b, false
	}
	return batch.Batch{Data: h.keys.Data[h.offsets[len(h.offsets)-int(last-seq)]:]}, true
}
