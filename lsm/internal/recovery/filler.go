package recovery

import (
	"github.com/varve/varve/internal/format/batch"
	"github.com/varve/varve/internal/wire"
	"github.com/varve/varve/kv"
	"github.com/varve/varve/memtable"
	"github.com/varve/varve/wal"
)

// A Filler puts commits into memtables of a bounded size. One memtable may not be enough,
// since the logs may have been written under a larger memory budget than the reader has.
type Filler struct {
	MemtableBytes int64
	// Full is given each memtable that has no room for the next commit, and then owns it.
	// The last memtable stays in Mem.
	Full func(*memtable.Table) error

	Mem  *memtable.Table // being filled; nil before the first commit
	Seq  uint64          // of the last write
	Time int64           // of the last commit
}

// Add is a Func that puts a whole commit into one memtable. That is larger than
// MemtableBytes if the commit needs it.
func (f *Filler) Add(frame wal.Frame, b *batch.Batch) (err error) {
	if full := f.Mem; full != nil && !full.Fits(b.Load) {
		f.Mem = nil
		if err := f.Full(full); err != nil {
			return err
		}
	}
	if f.Mem == nil {
		if f.Mem, err = memtable.New(memtable.Options{Bytes: f.MemtableBytes, Reserve: b.Load, OffHeap: true}); err != nil {
			return err
		}
	}
	b.Apply(f.Mem, frame.Seq)
	f.Seq = frame.Seq + uint64(b.Entries) - 1
	f.Time = frame.Time
	return nil
}

// AddInPieces is Add, except that it spreads a large commit over several memtables
// where Add would make one large memtable. What Full is given may then end in the
// middle of a commit, so it must not be made durable.
func (f *Filler) AddInPieces(frame wal.Frame, b *batch.Batch) error {
	const entryBytes = 64 // about what a memtable adds to a key and a value
	const piecesPerMemtable = 4
	pieceBytes := f.MemtableBytes / piecesPerMemtable
	if b.Bytes+entryBytes*int64(b.Entries) <= pieceBytes {
		return f.Add(frame, b)
	}
	var e kv.Entry
	for d := (wire.Decoder{Rest: b.Data}); len(d.Rest) > 0; {
		start := d.Rest
		for size := int64(0); size < pieceBytes && len(d.Rest) > 0; {
			batch.Next(&d, &e)
			size += int64(len(e.Key) + len(e.Value) + entryBytes)
		}
		piece, err := batch.Parse(start[:len(start)-len(d.Rest)])
		if err != nil {
			return err
		}
		if err := f.Add(frame, &piece); err != nil {
			return err
		}
		frame.Seq += uint64(piece.Entries)
	}
	return nil
}
