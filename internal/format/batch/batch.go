// Package batch encodes the writes of a commit (a write batch), as the write-ahead log
// stores them, and applies them to a memtable.
//
// A batch is a sequence of operations with no header, so a group commit joins batches by
// concatenating them. An operation is a kind, a key and, unless it is a delete, a value.
// The value of a range delete is its end, which is empty if it has none.
package batch

import (
	"encoding/binary"
	"errors"

	"github.com/varve/varve/internal/wire"
	"github.com/varve/varve/kv"
	"github.com/varve/varve/memtable"
)

// ErrMalformed means that bytes are not a batch.
var ErrMalformed = errors.New("malformed commit")

// A Batch is encoded operations and their totals. The zero Batch is empty.
type Batch struct {
	Data []byte
	memtable.Load
	HasPuts bool
}

// Add appends an operation.
func (b *Batch) Add(kind kv.Kind, key, value []byte) {
	data := wire.AppendBytes(append(b.Data, byte(kind)), key)
	if kind != kv.Delete {
		data = wire.AppendBytes(data, value)
	}
	b.Data = data
	b.count(kind, key, value)
}

// AddExpiring appends a put that expires at a time in Unix milliseconds.
func (b *Batch) AddExpiring(key, value []byte, at int64) {
	b.Data = wire.AppendBytes(append(b.Data, byte(kv.ExpiringPut)), key)
	b.Data = binary.AppendUvarint(b.Data, uint64(kv.ExpiryBytes+len(value)))
	b.Data = append(kv.AppendExpiry(b.Data, at), value...)
	b.count(kv.ExpiringPut, key, b.Data[len(b.Data)-len(value)-kv.ExpiryBytes:])
}

func (b *Batch) count(kind kv.Kind, key, value []byte) {
	b.Entries++
	b.Bytes += int64(len(key) + len(value))
	b.HasPuts = b.HasPuts || kind.HasValue()
	if kind == kv.DeleteRange {
		b.Spans++
	}
}

// Reset empties b, and keeps its buffer.
func (b *Batch) Reset() { *b = Batch{Data: b.Data[:0]} }

// Next decodes the next operation of d, which must not be empty, into e. It leaves e.Seq
// alone, and e points into d's buffer.
//
// Every put is decoded twice on its way to a memtable, which took a seventh of its
// instructions by the general path. So the usual kind has a path of its own: a value, whose
// length takes one or two bytes, after a key whose length takes one.
func Next(d *wire.Decoder, e *kv.Entry) {
	const keyStart = 2 // after the kind and the key's length
	op := d.Rest
	if len(op) < keyStart || kv.Kind(op[0]) == kv.Delete || op[1] >= varintMore {
		nextOfAnySize(d, e)
		return
	}
	keyEnd := keyStart + int(op[1])
	if keyEnd+1 >= len(op) {
		nextOfAnySize(d, e)
		return
	}
	valueStart := keyEnd + 1
	valueBytes := int(op[keyEnd])
	if valueBytes >= varintMore {
		valueBytes += int(op[valueStart])*varintMore - varintMore
		valueStart++
	}
	valueEnd := valueStart + valueBytes
	if valueBytes >= varintMore*varintMore || valueEnd > len(op) {
		nextOfAnySize(d, e)
		return
	}
	e.Kind = kv.Kind(op[0])
	e.Key = op[keyStart:keyEnd:keyEnd]
	e.Value = op[valueStart:valueEnd:valueEnd]
	d.Rest = op[valueEnd:]
}

// varintMore is the bit of a varint's byte that says that another follows.
const varintMore = 0x80

// nextOfAnySize is the general path of Next.
func nextOfAnySize(d *wire.Decoder, e *kv.Entry) {
	e.Kind = kv.Kind(d.Rest[0])
	d.Rest = d.Rest[1:]
	e.Key = d.Bytes()
	e.Value = nil
	if e.Kind != kv.Delete {
		e.Value = d.Bytes()
	}
}

// Parse checks data and returns it as a batch. An unknown kind of operation is
// kv.ErrNewerFormat.
func Parse(data []byte) (Batch, error) {
	b := Batch{Data: data}
	var e kv.Entry
	for d := (wire.Decoder{Rest: data}); len(d.Rest) > 0; {
		Next(&d, &e)
		if e.Kind > kv.DeleteRange {
			return Batch{}, kv.ErrNewerFormat
		}
		if d.Failed || !wellFormed(&e) {
			return Batch{}, ErrMalformed
		}
		b.count(e.Kind, e.Key, e.Value)
	}
	return b, nil
}

// wellFormed reports whether a commit could have written e. Pointers to value files are
// made only when a table is written, so a batch has none.
func wellFormed(e *kv.Entry) bool {
	if e.Kind == kv.DeleteRange {
		return max(len(e.Key), len(e.Value)) <= kv.MaxBoundBytes && kv.Below(e.Key, e.Span().End)
	}
	return e.Valid() && !e.Kind.IsPointer() && len(e.Key) <= kv.MaxKeyBytes && len(e.Payload()) <= kv.MaxValueBytes
}

// lookahead is how many keys ahead of its inserts a memtable is told to prefetch, so
// that their cache misses overlap.
const lookahead = 8

// announce takes the next n keys off d, and has t prefetch for them.
func announce(t *memtable.Table, d *wire.Decoder, n int) {
	var e kv.Entry
	for ; len(d.Rest) > 0 && n > 0; n-- {
		Next(d, &e)
		t.Expect(e.Key)
	}
}

// Announce has t prefetch for the first keys of b, which makes an Apply soon after
// faster.
func (b *Batch) Announce(t *memtable.Table) {
	if b.Entries == 1 && b.Data[1] < varintMore {
		t.Expect(b.Data[2:][:b.Data[1]]) // A lone short key needs no decoding.
		return
	}
	announce(t, &wire.Decoder{Rest: b.Data}, lookahead)
}

// Apply adds the operations to t, numbering them from seq. The caller has made sure that
// t has room for them.
func (b *Batch) Apply(t *memtable.Table, seq uint64) {
	var ahead wire.Decoder
	if b.Entries > lookahead {
		ahead.Rest = b.Data
		announce(t, &ahead, lookahead)
	}
	e := kv.Entry{Seq: seq}
	for d := (wire.Decoder{Rest: b.Data}); len(d.Rest) > 0; e.Seq++ {
		if len(ahead.Rest) > 0 {
			Next(&ahead, &e)
			t.Expect(e.Key)
		}
		Next(&d, &e)
		t.Add(&e)
	}
}
