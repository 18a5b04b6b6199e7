package sstable

import (
	"github.com/varve/varve/bloom"
	"github.com/varve/varve/internal/wire"
)

// These are the tags of the fields in a table's properties frame.
const (
	tagSummary = 1 // a kv.Properties
	tagLayout  = 2 // a layout
)

// maxFilterLines is the limit on the size of a table's Bloom filter.
const maxFilterLines = 1 << 30

// A layout says where the parts of a table are.
type layout struct {
	filterStart, filterLines int64
	rootStart                int64 // the root ends where the properties start
	blockPages               int64 // the size of a data block, in pages of the cache
	spanRootStart            int64 // the span root ends at filterStart
}

func (l *layout) encode() []byte {
	return wire.AppendUvarints(nil, uint64(l.filterStart), uint64(l.filterLines),
		uint64(l.rootStart), uint64(l.blockPages), uint64(l.spanRootStart))
}

func decodeLayout(d *wire.Decoder) layout {
	return layout{
		filterStart:   d.Size(),
		filterLines:   d.Size(),
		rootStart:     d.Size(),
		blockPages:    d.Size(),
		spanRootStart: d.Size(),
	}
}

// validLayout reports whether a table of the given size could have l's block size and
// filter. The offsets are checked when the frames at them are read.
func (l *layout) validLayout(tableBytes int64) bool {
	return l.blockPages >= 1 && l.blockPages <= maxBlockPages &&
		l.filterLines >= 1 && l.filterLines <= min(tableBytes/bloom.LineBytes, maxFilterLines)
}
