package sstable

import "github.com/varve/varve/kv"

// wordBytes is how much a processor moves with one instruction.
const wordBytes = 16

// A word is the unit in which a recordDecoder copies keys.
type word = [wordBytes]byte

// A recordDecoder turns consecutive key records of a block into entries. It spells the
// keys out one after another in a buffer.
//
// This is the inner loop of every scan and compaction. decodeAny is the plain version.
// decodeShort gives the same entries for the usual records, in half of the time.
type recordDecoder struct {
	offset int    // of the next key record
	values []byte // from the next value on
	// The last key is keys[previous:next]. All of keys is room to write in.
	keys           []byte
	previous, next int
	// Every entry is given these.
	seq  uint64
	kind kv.Kind
}

// decodeAny decodes one record into e, and reports whether it is well formed.
func (d *recordDecoder) decodeAny(records []byte, e *kv.Entry) bool {
	shared, start, end, valueBytes := keyRecord(records, d.offset)
	if end > len(records) || valueBytes > len(d.values) || shared > d.next-d.previous {
		return false
	}
	head := d.keys[d.previous:][:shared]
	size := shared + end - start
	if need := size + shortKeyBytes; d.next+need > len(d.keys) {
		// The entries so far keep the old buffer. The new one can hold their keys too, so
		// that it serves for the whole of the next block.
		d.keys = make([]byte, d.next+d.next/2+need)
	}
	key := append(append(d.keys[d.next:d.next], head...), records[start:end]...)
	*e = kv.Entry{Key: key[:size:size], Value: d.values[:valueBytes:valueBytes], Seq: d.seq, Kind: d.kind}
	d.offset = end
	d.values = d.values[valueBytes:]
	d.previous, d.next = d.next, d.next+size
	return true
}

const (
	// A short record shares fewer bytes than this with the key before, and has fewer bytes
	// of its own, so each length is a varint of one byte.
	shortPartBytes = 0x80
	// shortKeyBytes is the room in which decodeShort builds a key.
	shortKeyBytes = 2 * shortPartBytes
)

// decodeShort decodes records into entries for as long as they are short and well formed,
// and returns the entries that are left. The caller must check that d.offset has not passed
// the end of records.
//
// It copies whole words, whose surplus the next key overwrites, because a call to copy
// costs more than all the rest. So it reads beyond a record, into the capacity of records,
// and stops where there is too little of that.
func (d *recordDecoder) decodeShort(records []byte, entries []kv.Entry) []kv.Entry {
	const maxHeaderBytes = 4 // the value's length may take two bytes
	records = records[:cap(records)]
	offset, values, previous, next := d.offset, d.values, d.previous, d.next
	done := 0
	for ; done < len(entries); done++ {
		if offset+maxHeaderBytes+shortPartBytes > len(records) || next+shortKeyBytes > len(d.keys) {
			break
		}
		record := (*[maxHeaderBytes + shortPartBytes]byte)(records[offset:])
		shared, own, valueBytes := int(record[0]), int(record[1]), int(record[2])
		headerBytes := 3
		if valueBytes >= 0x80 {
			if record[3] >= 0x80 {
				break
			}
			valueBytes = valueBytes&0x7f | int(record[3])<<7
			headerBytes = 4
		}
		if shared >= shortPartBytes || own >= shortPartBytes || shared > next-previous || valueBytes > len(values) {
			break
		}

		key := (*[shortKeyBytes]byte)(d.keys[next:])
		*(*word)(key[:]) = word(d.keys[previous:])
		for i := wordBytes; i < shared; i += wordBytes {
			*(*word)(key[i:]) = word(d.keys[previous+i:])
		}
		*(*word)(key[shared:]) = word(record[headerBytes:])
		for i := wordBytes; i < own; i += wordBytes {
			*(*word)(key[shared+i:]) = word(record[headerBytes+i:])
		}

		e := &entries[done]
		e.Key = key[: shared+own : shared+own]
		e.Value = values[:valueBytes:valueBytes]
		e.Seq, e.Kind = d.seq, d.kind
		offset += headerBytes + own
		values = values[valueBytes:]
		previous, next = next, next+shared+own
	}
	d.offset, d.values, d.previous, d.next = offset, values, previous, next
	return entries[done:]
}
