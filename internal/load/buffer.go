package load

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"slices"

	"github.com/varve/varve/compaction"
	"github.com/varve/varve/internal/offheap"
	"github.com/varve/varve/kv"
)

// A buffer sorts as many pairs as fit its region. Records grow from the front:
//
//	key length, kind | value length | key | value
//
// Slots grow from the back. A slot is a record's offset under some bytes of its
// key, so that most of the sorting is of plain numbers.
type buffer struct {
	region *offheap.Region
	front  int
	count  int
	sink   byte // of loads made only to warm the cache
}

const (
	headerBytes = 8
	slotBytes   = 8
	unit        = 4 // of offsets
	offsetBits  = 24
	digestBytes = (64 - offsetBits) / 8
	maxBytes    = unit << offsetBits
)

func (b *buffer) slots() []uint64 {
	all := b.region.Bytes
	return offheap.Words(all[len(all)-slotBytes*b.count:])
}

// add copies in a pair, if it fits.
func (b *buffer) add(key, value []byte, expiry int64) bool {
	kind, valueBytes := kv.Put, len(value)
	if expiry != kv.Never {
		kind, valueBytes = kv.ExpiringPut, valueBytes+kv.ExpiryBytes
	}
	size := (headerBytes + len(key) + valueBytes + unit - 1) &^ (unit - 1)
	if size > len(b.region.Bytes)-b.front-slotBytes*(b.count+1) {
		return false
	}
	record := binary.LittleEndian.AppendUint64(b.region.Bytes[b.front:b.front], uint64(valueBytes)<<32|uint64(kind)<<24|uint64(len(key)))
	if record = append(record, key...); kind.Expires() {
		record = kv.AppendExpiry(record, expiry)
	}
	copy(record[len(record):cap(record)], value)
	b.count++
	b.slots()[0], b.front = uint64(b.front/unit), b.front+size
	return true
}

func (b *buffer) record(slot uint64) []byte { return b.region.Bytes[slot&(1<<offsetBits-1)*unit:] }

func (b *buffer) key(slot uint64) []byte {
	record := b.record(slot)
	return record[headerBytes:][:binary.LittleEndian.Uint32(record)&0xffffff]
}

// sort orders slots by key, and then by age. Their keys share some bytes.
func (b *buffer) sort(slots []uint64, shared, depth int) {
	const few, maxDepth = 8, 16
	if len(slots) <= few || depth == maxDepth {
		slices.SortFunc(slots, func(x, y uint64) int { return cmp.Or(bytes.Compare(b.key(x), b.key(y)), cmp.Compare(x, y)) })
		return
	}
	prefix := b.key(slots[0])
	for _, slot := range slots {
		for key := b.key(slot); len(prefix) > shared && !bytes.HasPrefix(key, prefix); {
			prefix = prefix[:len(prefix)-1]
		}
	}
	for i, slot := range slots {
		var digest [8]byte
		copy(digest[:digestBytes], b.key(slot)[len(prefix):])
		slots[i] = binary.BigEndian.Uint64(digest[:]) | slot&(1<<offsetBits-1)
	}
	slices.Sort(slots)
	for start, end := 0, 1; start < len(slots); start, end = end, end+1 {
		for end < len(slots) && slots[end]>>offsetBits == slots[start]>>offsetBits {
			end++
		}
		if end-start == len(slots) { // the keys are equal, but for zeros at their ends
			depth = maxDepth - 1
		}
		if end-start > 1 {
			b.sort(slots[start:end], len(prefix), depth+1)
		}
	}
}

// drain empties b into out, in order, with the last pair of each key.
func (b *buffer) drain(out compaction.Sink) error {
	const ahead = 16
	slots := b.slots()
	b.sort(slots, 0, 0)
	b.front, b.count = 0, 0
	e := kv.Entry{Seq: 1}
	for i, slot := range slots {
		if i%ahead == 0 { // so that the cache misses overlap
			for _, next := range slots[min(i+ahead, len(slots)):min(i+2*ahead, len(slots))] {
				record := b.record(next)
				b.sink += record[0] + record[min(64, len(record)-1)] + record[min(120, len(record)-1)]
			}
		}
		if e.Key = b.key(slot); i+1 < len(slots) && bytes.Equal(e.Key, b.key(slots[i+1])) {
			continue
		}
		record := b.record(slot)
		e.Kind, e.Value = kv.Kind(record[3]), record[headerBytes+len(e.Key):][:binary.LittleEndian.Uint32(record[4:])]
		if err := out.Add(&e, true); err != nil {
			return err
		}
	}
	return nil
}
