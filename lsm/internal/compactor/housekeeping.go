package compactor

import (
	"github.com/varve/varve/lsm/internal/garbage"
	"github.com/varve/varve/lsm/internal/output"
)

// A memtable is flushed early once that would free this share of the store, or so many
// bytes if that is more. An idle store can afford to be tidier.
const (
	idleShare, idleMinBytes = 32, 256 << 10
	busyShare, busyMinBytes = 8, 1 << 20
)

// A housekeeper is the store's scheduler.Housekeeper.
//
// Compaction learns of garbage only at a flush. A few deletes may hide most of a store,
// and never fill a memtable, so the housekeeper sees to it that they are flushed anyway.
type housekeeper struct {
	*Compactor
	flushedSeq uint64 // at the last look while the store was busy
	// The last estimate of the bytes in tables that the active memtable hides, and the
	// sequence number at which it was made.
	hiddenBytes int64
	hiddenSeq   uint64
}

func (h *housekeeper) Seq() uint64 { return h.Versions.Seq() }

func (h *housekeeper) BecameBusy() {
	h.Versions.RecycleMemtables(true)
	h.flushedSeq = h.Versions.Version().FlushedSeq
}

func (h *housekeeper) StillBusy() {
	// While flushes are frequent, they find the garbage and wake the compactor themselves.
	if h.Versions.Version().FlushedSeq == h.flushedSeq {
		if h.memtableHides(h.shareOfStore(busyShare, busyMinBytes)) {
			h.pipeline.Seal()
		}
		h.Scheduler.Compactor.Wake() // Snapshots may have closed.
	}
	h.flushedSeq = h.Versions.Version().FlushedSeq
}

func (h *housekeeper) BecameIdle() {
	h.Versions.RecycleMemtables(false)
	h.pipeline.PutBuffer.Free()
	enough := h.shareOfStore(idleShare, idleMinBytes)
	if h.pipeline.ActiveLogBytes() >= enough || h.memtableHides(enough) {
		h.pipeline.Seal()
	}
}

func (h *housekeeper) shareOfStore(share, minBytes int64) int64 {
	return max(h.Versions.Version().Weight()/share, minBytes)
}

// memtableHides reports whether the active memtable hides about so many bytes of the tables.
func (h *housekeeper) memtableHides(bytes int64) bool {
	v, seq := h.Versions.Acquire()
	defer v.Release()
	if len(v.Memtables) == 0 || h.pipeline.ActiveLogBytes() == 0 {
		return false
	}
	if h.hiddenSeq <= v.Version.FlushedSeq { // The estimate is of a memtable that has been flushed.
		h.hiddenBytes, h.hiddenSeq = 0, v.Version.FlushedSeq
	}
	// An estimate reads the whole memtable, so it waits until the answer may differ.
	writes := int64(seq - h.hiddenSeq)
	hasRangeDeletes := v.Memtables[0].Spans() != nil
	mayBeEnough := hasRangeDeletes || writes >= (bytes-h.hiddenBytes)/garbage.LargestEntry(v.Version)
	if writes > 0 && mayBeEnough && v.Version.Weight() >= bytes {
		h.hiddenBytes = h.Output.Estimator().HiddenBy(output.MergeMemtables(v.Memtables[:1], seq, v.Version).Run)
		h.hiddenSeq = seq
	}
	return h.hiddenBytes >= bytes
}
