//go:build !amd64 || purego

package sstable

// decodeShort decodes records for as long as they are short, there is room, and they share
// no more than the key before has. It returns how many places it has filled. It may pass the
// end of d.records, into their capacity.
func (d *recordDecoder) decodeShort(places []place) int {
	type word = [wordBytes]byte
	records, keys := d.records[:cap(d.records)], d.keys[:cap(d.keys)]
	for done := range places {
		if d.offset+shortRecordRoom > len(records) || d.lastEnd+shortKeyRoom > len(keys) {
			return done
		}
		record := (*[shortRecordRoom]byte)(records[d.offset:])
		shared, own, valueBytes := int(record[0]), int(record[1]), int(record[2])
		headerBytes := 3
		if valueBytes >= 0x80 {
			valueBytes = valueBytes&0x7f | int(record[3])<<7
			headerBytes = 4
		}
		if shared >= shortPartBytes || own >= shortPartBytes || valueBytes >= 1<<14 || shared > d.lastEnd-d.lastStart {
			return done
		}

		// The surplus of each word is overwritten by what follows.
		last, key := (*[shortKeyRoom]byte)(keys[d.lastStart:]), (*[shortKeyRoom]byte)(keys[d.lastEnd:])
		for i := 0; i < shared; i += wordBytes {
			*(*word)(key[i:]) = word(last[i:])
		}
		for i := 0; i < own; i += wordBytes {
			*(*word)(key[shared+i:]) = word(record[headerBytes+i:])
		}

		d.lastStart, d.lastEnd = d.lastEnd, d.lastEnd+shared+own
		d.offset += headerBytes + own
		d.valueEnd += valueBytes
		places[done] = place{uint32(d.lastStart), uint32(d.lastEnd), uint32(d.valueEnd)}
	}
	return len(places)
}
