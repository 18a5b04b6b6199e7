package batch

import (
	"bytes"

	"github.com/varve/varve/internal/base/keysort"
	"github.com/varve/varve/internal/base/offheap"
	"github.com/varve/varve/internal/wire"
	"github.com/varve/varve/kv"
)

// A Sorted is the net effect of a batch that has no range deletes: the last put or
// delete of each key, in order of keys.
//
// It copies no key or value, so the batch must not change until Free.
type Sorted struct {
	data   []byte
	region *offheap.Region
	items  []keysort.Item // in region; an ID is the offset of an operation in data
}

// Sort returns the net effect of b, which must not be empty and must have no range
// deletes. A batch with those goes through the log, and is never sorted.
func (b *Batch) Sort() (*Sorted, error) {
	region, err := offheap.New(int64(b.Entries) * keysort.ItemBytes)
	if err != nil {
		return nil, err
	}
	s := &Sorted{data: b.Data, region: region, items: offheap.Slice[keysort.Item](region.Bytes)[:0]}
	var e kv.Entry
	for d := (wire.Decoder{Rest: b.Data}); len(d.Rest) > 0; {
		offset := len(b.Data) - len(d.Rest)
		Next(&d, &e)
		s.items = append(s.items, keysort.Item{ID: uint32(offset)})
	}
	keysort.Sort(s.items, s.keyAt)
	return s, nil
}

// Free returns the memory of s.
func (s *Sorted) Free() { s.region.Free() }

func (s *Sorted) keyAt(offset uint32) []byte {
	d := wire.Decoder{Rest: s.data[offset+1:]}
	return d.Bytes()
}

// EachKey gives fn the puts and deletes, all with the sequence number seq. It stops
// at an error, and returns it.
func (s *Sorted) EachKey(seq uint64, fn func(*kv.Entry) error) error {
	const ahead = 8 // Sorted order jumps about in the batch, so operations are prefetched.
	e := kv.Entry{Seq: seq}
	for i, item := range s.items {
		if i+ahead < len(s.items) {
			offheap.Prefetch(&s.data[s.items[i+ahead].ID])
		}
		Next(&wire.Decoder{Rest: s.data[item.ID:]}, &e)
		if i+1 < len(s.items) && bytes.Equal(e.Key, s.keyAt(s.items[i+1].ID)) {
			continue // The batch writes the key again later.
		}
		if err := fn(&e); err != nil {
			return err
		}
	}
	return nil
}
