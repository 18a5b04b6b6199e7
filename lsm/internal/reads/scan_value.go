package reads

import (
	"slices"
	"weak"

	"github.com/varve/varve/internal/format/values"
)

// scanValues is the part of a scan that fetches the values which are not in its entries.
type scanValues struct {
	value  []byte
	values values.Reader
}

// loadValue fetches the value of the entry that prepare returned.
func (s *scan) loadValue() (err error) {
	if len(s.value) < cap(s.value)/8 {
		s.giveUpLargeValue() // One huge value long ago must not make the iterator hold that much for good.
	}
	e, mem := &s.prepared, s.currentMemtable()
	switch {
	case e.Kind.IsPointer():
		s.takeLargeValue(values.PointerOf(e).Size)
		s.value, err = s.store.tables.AppendValue(s.value[:0], &s.values, e)
	case mem != nil && mem.valueLeft:
		s.takeLargeValue(int64(len(mem.original.Value)))
		s.value, err = mem.appendPayload(s.value[:0])
	default:
		s.value = append(s.value[:0], e.Payload()...)
	}
	e.Value = slices.Clip(s.value)
	s.valuePending = false
	return err
}

// largeValueBytes is the size above which a scan's buffer for values is kept by the store,
// and not in the pool of scans. The pool has a slot for each core, so short scans of large
// values would otherwise fill each slot with a large buffer, or allocate one each time.
const largeValueBytes = 32 << 10

// giveUpLargeValue hands the buffer to the store, if it is large.
func (s *scan) giveUpLargeValue() {
	if cap(s.value) > largeValueBytes {
		s.store.spareValue.Store(new(weak.Make(new(s.value[:0]))))
		s.value = nil
	}
}

// takeLargeValue takes the store's spare buffer, if the scan's own is too small for a
// large value of the given size.
func (s *scan) takeLargeValue(size int64) {
	if size <= max(int64(cap(s.value)), largeValueBytes) {
		return
	}
	if spare := s.store.spareValue.Swap(nil); spare != nil {
		if buffer := spare.Value(); buffer != nil {
			s.value = *buffer
		}
	}
}
