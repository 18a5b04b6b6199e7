package reads

import (
	"bytes"
	"slices"

	"github.com/varve/varve/internal/base/spare"
	"github.com/varve/varve/internal/format/values"
	"github.com/varve/varve/kv"
)

// scanValues is the part of a scan that fetches the values which are not in its entries.
type scanValues struct {
	value  []byte
	values values.Scanner
	// borrowed is not nil while value is one of largeValueBuffers. It then holds the scan's
	// own buffer, which has changed places with that one.
	borrowed *[]byte

	// next is the value that was prefetched last, and nextEncoded is its pointer as the
	// table has it. They spare the read a second look-up, which is a tenth of its cost.
	next        valuePlace
	nextEncoded []byte
}

// A valuePlace is a pointer with the file that it points into.
type valuePlace struct {
	pointer values.Pointer
	file    *values.File
}

// loadValue fetches the value of the entry that prepare returned.
func (s *scan) loadValue() (err error) {
	if len(s.value) < cap(s.value)/8 {
		s.giveUpLargeValue() // One huge value long ago must not make the iterator hold that much for good.
	}
	e, mem := &s.prepared, s.currentMemtable()
	switch {
	case e.Kind.IsPointer():
		err = s.readValue(e)
	case mem != nil && mem.valueLeft:
		s.takeLargeValue(int64(len(mem.original.Value)))
		s.value, err = mem.appendPayload(s.value[:0])
	default:
		s.takeLargeValue(int64(len(e.Value)))
		s.value = append(s.value[:0], e.Payload()...)
	}
	e.Value = slices.Clip(s.value)
	s.valuePending = false
	return err
}

// readValue sets s.value to the value that e points to.
func (s *scan) readValue(e *kv.Entry) (err error) {
	s.value = s.value[:0]
	place := s.next
	if place.file == nil || !bytes.Equal(s.nextEncoded, e.Payload()) {
		if place, err = s.locate(e); err != nil {
			return err
		}
	}
	s.prefetchNextValue()
	s.takeLargeValue(place.pointer.Size)
	s.value, err = s.values.Append(s.value, place.file, place.pointer)
	return err
}

// locate decodes the pointer that e holds, and finds its file.
func (s *scan) locate(e *kv.Entry) (place valuePlace, err error) {
	place.pointer = values.PointerOf(e)
	place.file, err = s.store.tables.ValueFile(place.pointer.File)
	return place, err
}

// prefetchNextValue starts to fetch from memory the value of the current run's next entry.
// Neighbouring keys have their values in different files, so the processor cannot guess
// where that is, and a scan of 1 KiB values would spend a third of its time waiting.
func (s *scan) prefetchNextValue() {
	e := s.nextInRun()
	if e == nil || !e.Kind.IsPointer() {
		return
	}
	// An error is left for the read, which may never come.
	if place, err := s.locate(e); err == nil {
		place.file.Prefetch(place.pointer)
		s.next = place
		s.nextEncoded = append(s.nextEncoded[:0], e.Payload()...)
	}
}

// nextInRun returns the entry that follows the merge's in the same run, if that is at hand.
func (s *scan) nextInRun() *kv.Entry {
	run := s.merged.Child() - s.firstRun
	if run < 0 || s.frugal {
		return nil
	}
	before, after := s.runs[run].Nearby()
	switch backward := s.merged.Backward(); {
	case backward && len(before) > 0:
		return &before[len(before)-1]
	case !backward && len(after) > 0:
		return &after[0]
	}
	return nil
}

// closeValues readies s.scanValues for the next scan.
func (s *scan) closeValues() {
	s.giveUpLargeValue()
	s.values.Reset()
	s.next = valuePlace{}
}

// largeValueBytes is the size above which a scan only borrows its buffer for values. The
// pool of scans has a slot for each core, so short scans of large values would otherwise
// fill each slot with a large buffer, or allocate one each time.
const largeValueBytes = 24 << 10

var largeValueBuffers spare.List[[]byte]

// giveUpLargeValue gives back the buffer, if it is borrowed.
func (s *scan) giveUpLargeValue() {
	if s.borrowed != nil {
		*s.borrowed, s.value = s.value[:0], *s.borrowed
		largeValueBuffers.Put(s.borrowed)
		s.borrowed = nil
	}
}

// takeLargeValue borrows a buffer, if the scan's own is too small for a large value of the
// given size.
func (s *scan) takeLargeValue(size int64) {
	if s.borrowed != nil || size <= max(int64(cap(s.value)), largeValueBytes) {
		return
	}
	if s.borrowed = largeValueBuffers.Get(); s.borrowed == nil {
		s.borrowed = new([]byte)
	}
	*s.borrowed, s.value = s.value[:0], *s.borrowed
}
