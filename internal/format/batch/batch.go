// Package batch encodes the writes of a commit, as the log stores them.
//
// A batch is a row of operations with no header, so two batches joined are a
// batch. An operation is a kind, a key and, unless it is a delete, a value.
// The value of a range delete is its end, which is empty for none.
package batch

import (
	"encoding/binary"
	"errors"

	"github.com/varve/varve/internal/format/wire"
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
	b.Data = wire.AppendBytes(append(b.Data, byte(kind)), key)
	if kind != kv.Delete {
		b.Data = wire.AppendBytes(b.Data, value)
	}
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

// Join appends the operations of other.
func (b *Batch) Join(other *Batch) {
	b.Data = append(b.Data, other.Data...)
	b.Entries += other.Entries
	b.Bytes += other.Bytes
	b.Spans += other.Spans
	b.HasPuts = b.HasPuts || other.HasPuts
}

// Reset empties b, and keeps its buffer.
func (b *Batch) Reset() { *b = Batch{Data: b.Data[:0]} }

// Next takes an operation off d.
func Next(d *wire.Decoder, e *kv.Entry) {
	e.Kind, d.Rest = kv.Kind(d.Rest[0]), d.Rest[1:]
	if e.Key, e.Value = d.Bytes(), nil; e.Kind != kv.Delete {
		e.Value = d.Bytes()
	}
}

// Parse checks data and returns it as a batch. An unknown kind of operation is
// kv.ErrNewerFormat.
func Parse(data []byte) (Batch, error) {
	b := Batch{Data: data}
	var e kv.Entry
	for d := (wire.Decoder{Rest: data}); len(d.Rest) > 0; {
		if Next(&d, &e); e.Kind > kv.DeleteRange {
			return Batch{}, kv.ErrNewerFormat
		}
		if d.Failed || !wellFormed(&e) {
			return Batch{}, ErrMalformed
		}
		b.count(e.Kind, e.Key, e.Value)
	}
	return b, nil
}

func wellFormed(e *kv.Entry) bool {
	if e.Kind == kv.DeleteRange {
		return max(len(e.Key), len(e.Value)) <= kv.MaxBoundBytes && kv.Below(e.Key, e.Span().End)
	}
	return e.Valid() && !e.Kind.IsPointer() && len(e.Key) <= kv.MaxKeyBytes && len(e.Payload()) <= kv.MaxValueBytes
}

// lookahead is how many keys a memtable is told of before it is given them.
const lookahead = 8

// announce tells t of the next n keys of d.
func announce(t *memtable.Table, d *wire.Decoder, n int) {
	var e kv.Entry
	for ; len(d.Rest) > 0 && n > 0; n-- {
		Next(d, &e)
		t.Expect(e.Key)
	}
}

// Announce tells t of the first keys, which makes an Apply soon after faster.
func (b *Batch) Announce(t *memtable.Table) { announce(t, &wire.Decoder{Rest: b.Data}, lookahead) }

// Apply adds the operations to t, which they fit, numbering them from seq.
func (b *Batch) Apply(t *memtable.Table, seq uint64) {
	var ahead wire.Decoder
	if b.Entries > lookahead {
		ahead.Rest = b.Data
		announce(t, &ahead, lookahead)
	}
	e := kv.Entry{Seq: seq}
	for d := (wire.Decoder{Rest: b.Data}); len(d.Rest) > 0; e.Seq++ {
		announce(t, &ahead, 1)
		Next(&d, &e)
		t.Add(&e)
	}
}
