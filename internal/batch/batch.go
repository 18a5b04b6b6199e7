// Package batch encodes the writes of a commit, as the log stores them.
//
// A batch is a row of operations with no header, so two batches joined are a
// batch. An operation is a kind, a key and, unless it is a delete, a value.
package batch

import (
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
	b.Data = wire.AppendBytes(append(b.Data, byte(kind)), key)
	if kind != kv.Delete {
		b.Data = wire.AppendBytes(b.Data, value)
	}
	b.count(kind, key, value)
}

func (b *Batch) count(kind kv.Kind, key, value []byte) {
	b.Entries++
	b.Bytes += int64(len(key) + len(value))
	b.HasPuts = b.HasPuts || kind != kv.Delete
}

// Join appends the operations of other.
func (b *Batch) Join(other *Batch) {
	b.Data = append(b.Data, other.Data...)
	b.Entries += other.Entries
	b.Bytes += other.Bytes
	b.HasPuts = b.HasPuts || other.HasPuts
}

// Reset empties b, and keeps its buffer.
func (b *Batch) Reset() { *b = Batch{Data: b.Data[:0]} }

func next(d *wire.Decoder, e *kv.Entry) {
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
		if next(&d, &e); !e.Kind.Known() {
			return Batch{}, kv.ErrNewerFormat
		}
		if d.Failed || len(e.Key) > kv.MaxKeyBytes || len(e.Value) > kv.MaxValueBytes {
			return Batch{}, ErrMalformed
		}
		b.count(e.Kind, e.Key, e.Value)
	}
	return b, nil
}

// Apply adds the operations to t, which they fit, numbering them from seq.
func (b *Batch) Apply(t *memtable.Table, seq uint64) {
	e := kv.Entry{Seq: seq}
	for d := (wire.Decoder{Rest: b.Data}); len(d.Rest) > 0; e.Seq++ {
		next(&d, &e)
		t.Add(&e)
	}
}
