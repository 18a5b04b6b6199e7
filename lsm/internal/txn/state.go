package txn

import "github.com/varve/varve/internal/format/batch"

// A State is what an open transaction has done. It serves one goroutine.
type State struct {
	Writes *batch.Batch
	Index  Index // of Writes
	Reads  Reads
	// Unchecked says that the transaction commits whatever it has read.
	Unchecked bool
}
