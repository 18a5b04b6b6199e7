// Package txn has the parts of an optimistic transaction.
//
// A transaction reads at a snapshot and buffers its writes. An Index lets it read its own
// writes, and Reads is its read set. At commit a Checker validates the read set: the
// transaction conflicts if a later commit wrote anything that it read. A History of the
// latest writes makes that check cheap, and Turns keep a transaction that conflicts again
// and again from starving.
package txn

import (
	"bytes"

	"github.com/varve/varve/internal/format/batch"
	"github.com/varve/varve/internal/wire"
	"github.com/varve/varve/kv"
)

// A State is what an open transaction has done. It serves one goroutine.
type State struct {
	Writes *batch.Batch
	Index  Index // of Writes
	Reads  Reads
	// Unchecked says that the transaction commits without a check of its reads.
	Unchecked bool
}

// maxUnindexedWrites is the most writes that a get goes through one by one. Indexing a
// write takes several allocations, which is more than all the gets of a small transaction
// spend on passing it.
const maxUnindexedWrites = 16

// LastWrite sets e to the transaction's last write to key, and reports whether there is
// one. A range delete comes as a tombstone.
func (s *State) LastWrite(key []byte, e *kv.Entry) (found bool) {
	if s.Writes.Entries > maxUnindexedWrites || s.Writes.Spans > 0 {
		s.Index.Update(s.Writes)
		return s.Index.Get(key, e)
	}
	var write kv.Entry
	for d := (wire.Decoder{Rest: s.Writes.Data}); len(d.Rest) > 0; {
		batch.Next(&d, &write)
		write.Seq++
		if bytes.Equal(write.Key, key) {
			*e = write
			found = true
		}
	}
	return found
}
