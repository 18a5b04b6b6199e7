package sstable

import (
	"bytes"
	"encoding/binary"
	"slices"

	"github.com/varve/varve/internal/format/wire"
	"github.com/varve/varve/kv"
)

// A spanPage is a row of bounds, in order. Each has the sequence numbers of the
// range deletes from it to the next, which may be none:
//
//	count | offset of each record | records: key, numbers (newest first)
//
// The last bound has none, and is also the first of the next page.
type spanPage []byte

func (p spanPage) count() int { return int(binary.LittleEndian.Uint32(p)) }

func (p spanPage) record(i int) (key []byte, seqs wire.Decoder, ok bool) {
	d := wire.Decoder{Rest: p[min(binary.LittleEndian.Uint32(p[4+4*i:]), uint32(len(p))):]}
	key, seqs.Rest = d.Bytes(), d.Bytes()
	return key, seqs, !d.Failed
}

// fragments returns copies of the page's fragments, and whether it is well formed.
func (p spanPage) fragments() (all []kv.Fragment, ok bool) {
	if len(p) < 4 || p.count() < 2 || p.count() > len(p)/6 {
		return nil, false
	}
	var f kv.Fragment
	used := 0 // records that share bytes would multiply the memory
	for i := range p.count() {
		key, seqs, ok := p.record(i)
		if used += len(key) + len(seqs.Rest); !ok || used > len(p) || len(key) > kv.MaxBoundBytes || i > 0 && bytes.Compare(f.Start, key) >= 0 {
			return nil, false
		}
		if f.End = append([]byte{}, key...); len(f.Seqs) > 0 {
			all = append(all, f)
		}
		for f = (kv.Fragment{Start: f.End}); len(seqs.Rest) > 0; {
			f.Seqs = append(f.Seqs, seqs.Uvarint())
		}
		if !validSeqs(f.Seqs) {
			return nil, false
		}
	}
	return all, len(f.Seqs) == 0
}

func validSeqs(seqs []uint64) bool {
	newer := uint64(kv.MaxSeq + 1)
	return !slices.ContainsFunc(seqs, func(seq uint64) (bad bool) {
		bad, newer = seq == 0 || seq >= newer, seq
		return bad
	})
}

// cover takes a key that is below the last bound.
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
	if c.Until, _, _ = p.record(low); low == 0 {
		return c
	}
	var seqs wire.Decoder
	for c.Since, seqs, _ = p.record(low - 1); len(seqs.Rest) > 0; {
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
	bytes   int64
	offsets []uint32
	records []byte
	end     []byte // of the last fragment, or nil
}

func (b *spanBuilder) addRecord(key []byte, seqs []uint64) {
	b.offsets = append(b.offsets, uint32(len(b.records)))
	b.records = wire.AppendBytes(wire.AppendBytes(b.records, key), wire.AppendUvarints(nil, seqs...))
}

func (b *spanBuilder) add(f kv.Fragment) {
	size := len(b.end) + len(f.Start) + len(f.End) + 8*len(f.Seqs) + 32
	if 4*len(b.offsets)+len(b.records)+size > pageBytes {
		b.finishPage()
	}
	if b.end != nil && !bytes.Equal(b.end, f.Start) {
		b.addRecord(b.end, nil)
	}
	b.addRecord(f.Start, f.Seqs)
	b.end, b.bytes = append(b.end[:0], f.End...), b.bytes+int64(len(f.Start)+len(f.End)+16)
}

func (b *spanBuilder) finishPage() {
	if len(b.offsets) == 0 {
		return
	}
	b.addRecord(b.end, nil)
	page := binary.LittleEndian.AppendUint32(nil, uint32(len(b.offsets)))
	for _, offset := range b.offsets {
		page = binary.LittleEndian.AppendUint32(page, offset+uint32(4+4*len(b.offsets)))
	}
	b.pages, b.offsets, b.records = append(b.pages, append(page, b.records...)), b.offsets[:0], b.records[:0]
}

func (p spanPage) end() []byte {
	key, _, _ := p.record(p.count() - 1)
	return key
}
