// Package txn has the parts of an optimistic transaction.
//
// A transaction reads at a snapshot and buffers its writes. An Index lets it read its own
// writes, and Reads is its read set. At commit a Checker validates the read set: the
// transaction conflicts if a later commit wrote anything that it read. A History of the
// latest writes makes that check cheap, and Turns keep a transaction that conflicts again
// and again from starving.
package txn

import "github.com/varve/varve/internal/format/batch"

// A State is what an open transaction has done. It serves one goroutine.
type State struct {
	Writes *batch.Batch
	Index  Index // of Writes
	Reads  Reads
	// Unchecked says that the transaction commits without a check of its reads.
	Unchecked bool
}
