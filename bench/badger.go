package main

import (
	"bytes"
	"errors"

	"github.com/dgraph-io/badger/v4"
	badgeroptions "github.com/dgraph-io/badger/v4/options"

	"github.com/varve/varve/internal/loadgen/workload"
	"github.com/varve/varve/lsm"
)

type badgerEngine struct{ db *badger.DB }

func badgerOptions(dir string, o workload.EngineOptions) badger.Options {
	memtable, cache := splitMemory(o.MemoryBytes)
	// Tables and levels are larger than the defaults, and level 0 is compacted sooner, so
	// that an iterator has fewer tables to open.
	return badger.DefaultOptions(dir).
		WithBaseTableSize(16 << 20).WithBaseLevelSize(64 << 20).WithNumLevelZeroTables(2).
		WithMemTableSize(memtable).WithBlockCacheSize(cache).WithValueThreshold(largeValue).
		WithSyncWrites(o.Sync == "always").WithDetectConflicts(o.Transactions).WithMetricsEnabled(false).WithLogger(nil)
}

// openBadger leaves Badger's default, which is to verify no checksum when it reads.
func openBadger(dir string, o workload.EngineOptions) (workload.Engine, error) {
	db, err := badger.Open(badgerOptions(dir, o))
	return badgerEngine{db}, err
}

// openCheckedBadger makes Badger verify each block and each large value that it reads, as
// the other LSM engines do.
func openCheckedBadger(dir string, o workload.EngineOptions) (workload.Engine, error) {
	db, err := badger.Open(badgerOptions(dir, o).WithVerifyValueChecksum(true).WithChecksumVerificationMode(badgeroptions.OnBlockRead))
	return badgerEngine{db}, err
}

func (e badgerEngine) Put(key, value []byte) error {
	return e.db.Update(func(txn *badger.Txn) error { return txn.Set(key, value) })
}

func (e badgerEngine) Delete(key []byte) error {
	return e.db.Update(func(txn *badger.Txn) error { return txn.Delete(key) })
}

func (e badgerEngine) Get(dst, key []byte) ([]byte, bool, error) {
	txn := e.db.NewTransaction(false)
	defer txn.Discard()
	return badgerTxn{txn}.Get(dst, key)
}

func (e badgerEngine) Update(fn func(workload.Txn) error) error {
	for {
		err := e.db.Update(func(txn *badger.Txn) error { return fn(badgerTxn{txn}) })
		if !errors.Is(err, badger.ErrConflict) {
			return err
		}
	}
}

func (e badgerEngine) Snapshot() (workload.Snapshot, error) {
	return badgerTxn{e.db.NewTransaction(false)}, nil
}

// A badgerTxn is a transaction or, if it is read-only, a snapshot.
type badgerTxn struct{ txn *badger.Txn }

func (t badgerTxn) Put(key, value []byte) error { return t.txn.Set(key, value) }

func (t badgerTxn) Get(dst, key []byte) ([]byte, bool, error) {
	item, err := t.txn.Get(key)
	if errors.Is(err, badger.ErrKeyNotFound) {
		return dst, false, nil
	}
	if err != nil {
		return dst, false, err
	}
	err = item.Value(func(value []byte) error {
		dst = append(dst, value...)
		return nil
	})
	return dst, err == nil, err
}

func (t badgerTxn) Iter(start, end []byte) (workload.Iterator, error) {
	return &badgerIterator{txn: t.txn, bounds: bounds{start, end}}, nil
}

func (t badgerTxn) Close() error {
	t.txn.Discard()
	return nil
}

func (e badgerEngine) NewBatch() workload.Batch { return &badgerBatch{db: e.db} }
func (e badgerEngine) Close() error             { return e.db.Close() }

// Status reports the size of the tables in place of the bytes written, which Badger does
// not count. The size changes whenever background work ends, which is enough to tell
// when the store has settled.
func (e badgerEngine) Status() (s workload.Status, _ error) {
	for _, l := range e.db.Levels() {
		s.Levels = append(s.Levels, workload.Level{Tables: l.NumTables, Bytes: l.Size})
		s.Busy = s.Busy || l.Adjusted >= 1 // A score of 1 or more calls for a compaction.
		s.WrittenBytes += l.Size
	}
	return s, nil
}

// A badgerBatch wraps a WriteBatch. That keeps the slices that it is given, so Put first
// copies them into an arena.
type badgerBatch struct {
	db    *badger.DB
	batch *badger.WriteBatch
	arena []byte
}

func (b *badgerBatch) Put(key, value []byte) error {
	if b.batch == nil {
		b.batch = b.db.NewWriteBatch()
		b.arena = b.arena[:0]
	}
	b.arena = append(append(b.arena, key...), value...)
	pair := b.arena[len(b.arena)-len(key)-len(value):]
	return b.batch.Set(pair[:len(key):len(key)], pair[len(key):])
}

func (b *badgerBatch) Commit() error {
	defer func() { b.batch = nil }()
	return b.batch.Flush()
}

func (e badgerEngine) Iter(start, end []byte) (workload.Iterator, error) {
	return &badgerIterator{txn: e.db.NewTransaction(false), ownsTxn: true, bounds: bounds{start, end}}, nil
}

// A badgerIterator moves only in the direction of its first seek, because a Badger
// iterator has one direction. Next and Prev both continue that way.
type badgerIterator struct {
	bounds
	txn     *badger.Txn
	ownsTxn bool // false for an iterator of a snapshot
	it      *badger.Iterator
	err     error
}

func (it *badgerIterator) seek(key []byte, reverse bool) bool {
	if it.it == nil {
		// PrefetchValues stays off, since it starts a goroutine for each value and is slower.
		opts := badger.IteratorOptions{Reverse: reverse}
		if !reverse && it.end != nil && bytes.Equal(it.end, lsm.Prefix(it.start).End) {
			opts.Prefix = it.start // Badger then opens only the tables that it needs.
		}
		it.it = it.txn.NewIterator(opts)
	}
	it.it.Seek(key)
	return it.valid()
}

func (it *badgerIterator) valid() bool { return it.it.Valid() && it.holds(it.Key()) }
func (it *badgerIterator) First() bool { return it.seek(it.start, false) }
func (it *badgerIterator) Key() []byte { return it.it.Item().Key() }

func (it *badgerIterator) SeekGE(key []byte) bool { return it.seek(it.clamp(key), false) }

// Last seeks backward from the upper bound. That bound is exclusive, so it steps over a
// key that equals it.
func (it *badgerIterator) Last() bool {
	it.seek(it.end, true)
	if it.it.Valid() && bytes.Equal(it.Key(), it.end) {
		it.it.Next()
	}
	return it.valid()
}

func (it *badgerIterator) Prev() (key, value []byte) { return it.Next() }

func (it *badgerIterator) Next() (key, value []byte) {
	it.it.Next()
	if !it.valid() {
		return nil, nil
	}
	return it.Key(), it.Value()
}

// Value does not copy. The slice stays valid after the callback, because the benchmark
// never garbage-collects the value log.
func (it *badgerIterator) Value() (value []byte) {
	if err := it.it.Item().Value(func(v []byte) error { value = v; return nil }); err != nil {
		it.err = err
	}
	return value
}

func (it *badgerIterator) Close() error {
	if it.it != nil {
		it.it.Close()
	}
	if it.ownsTxn {
		it.txn.Discard()
	}
	return it.err
}
