package sstable

import (
	"bytes"
	"encoding/binary"

	"github.com/varve/varve/internal/wire"
	"github.com/varve/varve/kv"
)

// A spanPage holds range deletes, cut into fragments that do not overlap. It is a sorted
// list of bounds. Each has the sequence numbers of the range deletes that cover the keys
// from it up to the next bound, which may be none:
//
//	count | offset of each record | records: key, numbers (newest first)
//
// The last bound has no numbers, and is also the first of the next page.
type spanPage []byte

const (
	// spanWordBytes is the size of a span page's count, and of each of its offsets.
	spanWordBytes = 4
	// minBoundBytes is the least that a bound takes: an offset and two lengths.
	minBoundBytes = spanWordBytes + 2
)

func (p spanPage) count() int { return int(binary.LittleEndian.Uint32(p)) }

// record returns the key and the encoded sequence numbers of bound i.
func (p spanPage) record(i int) (key []byte, seqs wire.Decoder, ok bool) {
	offset := binary.LittleEndian.Uint32(p[spanWordBytes*(1+i):])
	d := wire.Decoder{Rest: p[min(offset, uint32(len(p))):]}
	key = d.Bytes()
	seqs.Rest = d.Bytes()
	return key, seqs, !d.Failed
}

// fragments returns copies of the page's fragments, and whether it is well formed.
func (p spanPage) fragments() (all []kv.Fragment, ok bool) {
	if len(p) < spanWordBytes || p.count() < 2 || p.count() > len(p)/minBoundBytes {
		return nil, false
	}
	var f kv.Fragment // It starts at the bound before, and ends at the current one.
	usedBytes := 0
	for i := range p.count() {
		key, seqs, ok := p.record(i)
		// In a malformed page, records may share bytes. Copies of them could then take
		// many times the memory of the page.
		usedBytes += len(key) + len(seqs.Rest)
		if !ok || usedBytes > len(p) || len(key) > kv.MaxBoundBytes {
			return nil, false
		}
		if i > 0 && bytes.Compare(f.Start, key) >= 0 {
			return nil, false
		}
		f.End = append([]byte{}, key...)
		if len(f.Seqs) > 0 {
			all = append(all, f)
		}
		f = kv.Fragment{Start: f.End}
		for len(seqs.Rest) > 0 {
			f.Seqs = append(f.Seqs, seqs.Uvarint())
		}
		if !validSeqs(f.Seqs) {
			return nil, false
		}
	}
	return all, len(f.Seqs) == 0
}

// validSeqs reports whether seqs are valid sequence numbers, in strictly descending order.
func validSeqs(seqs []uint64) bool {
	newer := uint64(kv.MaxSeq + 1)
	for _, seq := range seqs {
		if seq == 0 || seq >= newer {
			return false
		}
		newer = seq
	}
	return true
}

// cover returns the bounds on either side of key, and the newest range delete between
// them that is not above seq. The key must be below the page's last bound.
func (p spanPage) cover(key []byte, seq uint64) (c kv.Cover) {
	low, high := 0, p.count()-1
	for low < high {
		mid := (low + high) / 2
		if bound, _, _ := p.record(mid); bytes.Compare(bound, key) <= 0 {
			low = mid + 1
		} else {
			high = mid
		}
	}
	c.Until, _, _ = p.record(low)
	if low == 0 {
		return c
	}
	var seqs wire.Decoder
	c.Since, seqs, _ = p.record(low - 1)
	for len(seqs.Rest) > 0 {
		if s := seqs.Uvarint(); s <= seq {
			c.Span = kv.Span{Start: c.Since, End: c.Until, Seq: s}
			break
		}
	}
	return c
}

// A spanBuilder collects a table's span pages.
type spanBuilder struct {
	pages   []spanPage
	bytes   int64 // about how much all the fragments take
	offsets []uint32
	records []byte
	end     []byte // of the last fragment, or nil
}

func (b *spanBuilder) addRecord(key []byte, seqs []uint64) {
	b.offsets = append(b.offsets, uint32(len(b.records)))
	b.records = wire.AppendBytes(wire.AppendBytes(b.records, key), wire.AppendUvarints(nil, seqs...))
}

// add appends f, in a new page if the current one might not have room.
func (b *spanBuilder) add(f kv.Fragment) {
	// These allow for the offsets and lengths: of the three bounds that f may add to a
	// page, and of an average fragment.
	const maxOverheadBytes, usualOverheadBytes = 32, 16
	const maxSeqBytes = 8
	size := len(b.end) + len(f.Start) + len(f.End) + maxSeqBytes*len(f.Seqs) + maxOverheadBytes
	if spanWordBytes*len(b.offsets)+len(b.records)+size > pageBytes {
		b.finishPage()
	}
	if b.end != nil && !bytes.Equal(b.end, f.Start) {
		b.addRecord(b.end, nil) // No range delete covers the keys between the two fragments.
	}
	b.addRecord(f.Start, f.Seqs)
	b.end = append(b.end[:0], f.End...)
	b.bytes += int64(len(f.Start) + len(f.End) + usualOverheadBytes)
}

func (b *spanBuilder) finishPage() {
	if len(b.offsets) == 0 {
		return
	}
	b.addRecord(b.end, nil)
	page := binary.LittleEndian.AppendUint32(nil, uint32(len(b.offsets)))
	firstRecord := uint32(spanWordBytes * (1 + len(b.offsets)))
	for _, offset := range b.offsets {
		page = binary.LittleEndian.AppendUint32(page, firstRecord+offset)
	}
	b.pages = append(b.pages, append(page, b.records...))
	b.offsets = b.offsets[:0]
	b.records = b.records[:0]
}

// end returns the page's last bound, which is its separator in the root.
func (p spanPage) end() []byte {
	key, _, _ := p.record(p.count() - 1)
	return key
}
