// Package workload generates load for an ordered key-value store, times it, and checks
// every answer that the store gives.
//
// Each possible key has a number, called its slot, and keys sort as their slots do. A
// value is a function of its slot and its version. To check a read, the model therefore
// needs to know only each slot's version.
//
// The engines that it measures take a fraction of a microsecond for an operation, so the
// timed path allocates nothing, takes no lock and reads the clock once.
package workload

// An Opener opens the store in dir, and creates it if dir is empty.
type Opener func(dir string, opts EngineOptions) (Engine, error)

// EngineOptions are the settings for an engine. The other engines in bench/ use only
// MemoryBytes, Transactions, and whether Sync is "always".
type EngineOptions struct {
	MemoryBytes int64  // memtables and caches together
	Sync        string // "never", "periodic" or "always"
	Compression string // "s2" (the engine's fast codec), "zstd" or "none"
	Unmapped    bool   // read files as if they were larger than memory

	// Transactions says that Update will be called. An engine may otherwise turn off its
	// detection of conflicts.
	Transactions bool
}

// An Engine is a store under test. It is safe for many goroutines, and keeps
// no slice that it is passed.
type Engine interface {
	Put(key, value []byte) error
	Delete(key []byte) error
	// Get appends a copy of the key's value to dst.
	Get(dst, key []byte) (value []byte, found bool, err error)
	NewBatch() Batch
	// Iter returns an iterator over a snapshot of [start, end). A nil bound is no bound.
	Iter(start, end []byte) (Iterator, error)
	Status() (Status, error)
	Close() error
}

// A BulkEngine has a faster way than batches to take in a whole data set.
type BulkEngine interface {
	// NewLoad returns a Batch of any size, which is committed once.
	NewLoad() Batch
}

// A ProbeEngine has a faster way than Get to look up a key that is probably absent.
type ProbeEngine interface {
	Probe(key []byte) (found bool, err error)
}

// A SnapshotEngine can keep a view of one moment while it is being written.
type SnapshotEngine interface {
	Snapshot() (Snapshot, error)
}

// A Snapshot is the store as it was at one moment. It is safe for many goroutines.
type Snapshot interface {
	Iter(start, end []byte) (Iterator, error)
	Close() error
}

// A TxnEngine has serializable transactions.
type TxnEngine interface {
	// Update runs fn in a transaction and commits it. After a conflict it runs fn again.
	Update(fn func(Txn) error) error
}

// A Txn is a transaction, for one goroutine.
type Txn interface {
	// Get appends a copy of the key's value to dst.
	Get(dst, key []byte) (value []byte, found bool, err error)
	// Put may keep its slices until Update returns.
	Put(key, value []byte) error
}

// A Batch gathers puts for one goroutine.
type Batch interface {
	Put(key, value []byte) error
	// Commit writes the batch atomically and leaves it empty, for reuse.
	Commit() error
}

// An Iterator visits keys in order. Its key and value are valid until it next moves.
// Close reports the error, if any, that stopped it.
type Iterator interface {
	First() bool
	Last() bool
	SeekGE(key []byte) bool
	// Next and Prev move by one key, and return the new entry, or a nil key if there is
	// none. One call in place of three leaves less of the harness in a scan's time.
	Next() (key, value []byte)
	Prev() (key, value []byte)
	Key() []byte
	Value() []byte
	Close() error
}

// Status is what an engine reports about itself.
type Status struct {
	Busy         bool    // background work is running or due
	WrittenBytes int64   // to logs and tables, since it was opened
	Levels       []Level // from level 0 down
}

// A Level is one level of an LSM tree.
type Level struct {
	Tables int   `json:"tables"`
	Bytes  int64 `json:"bytes"`
}
