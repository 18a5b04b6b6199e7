package sstable

import "slices"

// A recordDecoder decodes consecutive key records of a block. It spells the keys out in a
// buffer, and notes where each key and value lies.
//
// This is the inner loop of every scan and compaction. decodeAny is the plain version.
// decodeShort gives the same keys for the usual records, with far fewer instructions.
type recordDecoder struct {
	records  []byte
	offset   int // of the next record
	valueEnd int // of the last value, in the block's values

	// The last key is keys[lastStart:lastEnd], and the next is put at or after its end. All
	// the capacity of keys is room to write in.
	keys               []byte
	lastStart, lastEnd int
}

// A place says where an entry's key lies in recordDecoder.keys, and where its value ends.
// It has no pointers, so that assembly may write it.
type place struct{ keyStart, keyEnd, valueEnd uint32 }

const (
	// A short record shares fewer bytes than this with the key before, and has fewer bytes
	// of its own, so each length is a varint of one byte. That of its value has one or two.
	shortPartBytes = 0x80
	// wordBytes is how much a processor moves with one instruction. decodeShort copies whole
	// words, because a call to copy would cost more than all the rest.
	wordBytes = 16
	// So it needs this much capacity from the start of a record, and from the end of the last key.
	shortRecordRoom = 4 + shortPartBytes + wordBytes
	shortKeyRoom    = 2*shortPartBytes + wordBytes
)

// decode fills places, and reports whether the records are well formed. The caller must
// check valueEnd.
func (d *recordDecoder) decode(places []place) bool {
	for {
		places = places[d.decodeShort(places):]
		if len(places) == 0 {
			return d.offset <= len(d.records)
		}
		if !d.decodeAny(&places[0]) {
			return false
		}
		places = places[1:]
	}
}

// decodeAny decodes one record, and reports whether it is well formed.
func (d *recordDecoder) decodeAny(p *place) bool {
	shared, start, end, valueBytes := keyRecord(d.records, d.offset)
	if end > len(d.records) || shared > d.lastEnd-d.lastStart {
		return false
	}
	keys := slices.Grow(d.keys[:d.lastEnd], shared+end-start+shortKeyRoom)
	keys = append(keys, keys[d.lastStart:][:shared]...)
	d.keys = append(keys, d.records[start:end]...)
	d.lastStart, d.lastEnd = d.lastEnd, len(d.keys)
	d.offset = end
	d.valueEnd += valueBytes
	*p = place{uint32(d.lastStart), uint32(d.lastEnd), uint32(d.valueEnd)}
	return true
}
