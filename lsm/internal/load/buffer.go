package load

import (
	"bytes"
	"encoding/binary"
	"slices"

	"github.com/varve/varve/compaction"
	"github.com/varve/varve/internal/base/keysort"
	"github.com/varve/varve/internal/base/offheap"
	"github.com/varve/varve/kv"
)

// A buffer collects and sorts as many pairs as fit its region of off-heap memory. Records
// grow from the front:
//
//	key length (3 bytes) | kind (1) | value length (4) | key | value
//
// The items to sort grow from the back. The id of each is the offset of its record.
type buffer struct {
	region *offheap.Region
	front  int // where the records end
	count  int // of the records
}

// The layout of a record's header, which is little-endian.
const (
	keyLengthMask     = 1<<24 - 1
	kindOffset        = 3
	valueLengthOffset = 4
	headerBytes       = 8
)

// maxBufferBytes keeps every offset well within the 32 bits of an item's id.
const maxBufferBytes = 256 << 20

// free releases the memory of b, which may be nil.
func (b *buffer) free() {
	if b != nil {
		b.region.Free()
	}
}

// items returns the items to sort, newest first.
func (b *buffer) items() []keysort.Item {
	all := b.region.Bytes
	return offheap.Slice[keysort.Item](all[len(all)-keysort.ItemBytes*b.count:])
}

// add copies in a pair, or reports that it does not fit.
func (b *buffer) add(key, value []byte, expiry int64) bool {
	kind, valueBytes := kv.Put, len(value)
	if expiry != kv.Never {
		kind = kv.ExpiringPut
		valueBytes += kv.ExpiryBytes
	}
	size := headerBytes + len(key) + valueBytes
	if size > len(b.region.Bytes)-b.front-keysort.ItemBytes*(b.count+1) {
		return false
	}
	header := uint64(len(key)) | uint64(kind)<<(8*kindOffset) | uint64(valueBytes)<<(8*valueLengthOffset)
	record := binary.LittleEndian.AppendUint64(b.region.Bytes[b.front:b.front], header)
	record = append(record, key...)
	if kind.Expires() {
		record = kv.AppendExpiry(record, expiry)
	}
	copy(record[len(record):cap(record)], value)
	b.count++
	b.items()[0].ID = uint32(b.front)
	b.front += size
	return true
}

// key returns the key of the record at an offset.
func (b *buffer) key(offset uint32) []byte {
	record := b.region.Bytes[offset:]
	return record[headerBytes:][:binary.LittleEndian.Uint32(record)&keyLengthMask]
}

// drain empties b into out in the order of the keys. Of pairs with the same key, it gives
// only the one that was added last.
func (b *buffer) drain(out compaction.Sink) error {
	// In sorted order the records are read at random, so the start of each is prefetched.
	const recordsAhead, linesPerRecord, cacheLineBytes = 8, 3, 64
	items, all := b.items(), b.region.Bytes
	slices.Reverse(items) // The sort then reads the records from front to back.
	keysort.Sort(items, b.key)
	b.front, b.count = 0, 0
	e := kv.Entry{Seq: placeholderSeq}
	for i, item := range items {
		for line := 0; line < linesPerRecord && i+recordsAhead < len(items); line++ {
			offheap.Prefetch(&all[min(int(items[i+recordsAhead].ID)+cacheLineBytes*line, len(all)-1)])
		}
		e.Key = b.key(item.ID)
		if i+1 < len(items) && bytes.Equal(e.Key, b.key(items[i+1].ID)) {
			continue // Equal keys sort by id, so the next pair is newer.
		}
		record := all[item.ID:]
		e.Kind = kv.Kind(record[kindOffset])
		e.Value = record[headerBytes+len(e.Key):][:binary.LittleEndian.Uint32(record[valueLengthOffset:])]
		if err := out.Add(&e, true); err != nil {
			return err
		}
	}
	return nil
}
