//go:build !purego

package sstable

// decodeShort decodes records for as long as they are short, there is room, and they share
// no more than the key before has. It returns how many places it has filled. It may pass the
// end of d.records, into their capacity.
func (d *recordDecoder) decodeShort(places []place) int { return decodeShortRecords(d, places) }

//go:noescape
func decodeShortRecords(d *recordDecoder, places []place) int
