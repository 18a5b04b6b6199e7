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

// A buffer sorts as many pairs as fit its region. Records grow from the front:
//
//	key length, kind | value length | key | value
//
// The items to sort grow from the back, with the records' offsets as their ids.
type buffer struct {
	region *offheap.Region
	front  int
	count  int
}

const (
	headerBytes = 8
	maxBytes    = 256 << 20
)

// free returns the memory of b, which may be nil.
func (b *buffer) free() {
	if b != nil {
		b.region.Free()
	}
}

func (b *buffer) items() []keysort.Item {
	all := b.region.Bytes
	return offheap.Slice[keysort.Item](all[len(all)-keysort.ItemBytes*b.count:])
}

// add copies in a pair, if it fits.
func (b *buffer) add(key, value []byte, expiry int64) bool {
	kind, valueBytes := kv.Put, len(value)
	if expiry != kv.Never {
		kind, valueBytes = kv.ExpiringPut, valueBytes+kv.ExpiryBytes
	}
	size := headerBytes + len(key) + valueBytes
	if size > len(b.region.Bytes)-b.front-keysort.ItemBytes*(b.count+1) {
		return false
	}
	record := binary.LittleEndian.AppendUint64(b.region.Bytes[b.front:b.front], uint64(valueBytes)<<32|uint64(kind)<<24|uint64(len(key)))
	if record = append(record, key...); kind.Expires() {
		record = kv.AppendExpiry(record, expiry)
	}
	copy(record[len(record):cap(record)], value)
	b.count++
	b.items()[0].ID, b.front = uint32(b.front), b.front+size
	return true
}

func (b *buffer) key(offset uint32) []byte {
	record := b.region.Bytes[offset:]
	return record[headerBytes:][:binary.LittleEndian.Uint32(record)&0xffffff]
}

// drain empties b into out, in order, with the last pair of each key.
func (b *buffer) drain(out compaction.Sink) error {
	const ahead = 8
	items, all := b.items(), b.region.Bytes
	slices.Reverse(items) // so that the sort reads the records in order
	keysort.Sort(items, b.key)
	b.front, b.count = 0, 0
	e := kv.Entry{Seq: 1}
	for i, item := range items {
		for line := 0; line < 3 && i+ahead < len(items); line++ {
			offheap.Prefetch(&all[min(int(items[i+ahead].ID)+64*line, len(all)-1)])
		}
		if e.Key = b.key(item.ID); i+1 < len(items) && bytes.Equal(e.Key, b.key(items[i+1].ID)) {
			continue
		}
		record := all[item.ID:]
		e.Kind, e.Value = kv.Kind(record[3]), record[headerBytes+len(e.Key):][:binary.LittleEndian.Uint32(record[4:])]
		if err := out.Add(&e, true); err != nil {
			return err
		}
	}
	return nil
}
