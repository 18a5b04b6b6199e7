package main

import (
	"bytes"
	"path/filepath"
	"slices"
	"sync/atomic"

	bolt "go.etcd.io/bbolt"

	"github.com/varve/varve/internal/loadgen/workload"
)

var bucket = []byte("bench")

type boltEngine struct {
	db      *bolt.DB
	writers atomic.Int32
}

func openBolt(dir string, o workload.EngineOptions) (workload.Engine, error) {
	db, err := bolt.Open(filepath.Join(dir, "bolt.db"), 0o600, &bolt.Options{
		NoSync: o.Sync != "always", NoFreelistSync: true, FreelistType: bolt.FreelistMapType, InitialMmapSize: 1 << 30,
	})
	if err != nil {
		return nil, err
	}
	db.MaxBatchSize = 32
	return &boltEngine{db: db}, db.Update(func(tx *bolt.Tx) error {
		_, err := tx.CreateBucketIfNotExists(bucket)
		return err
	})
}

// write runs fn in a transaction. Concurrent synced writers use Batch, so that they
// share a sync. A lone writer does not, since Batch would make it wait for others.
func (e *boltEngine) write(fn func(*bolt.Bucket) error) error {
	commit := e.db.Update
	writers := e.writers.Add(1)
	defer e.writers.Add(-1)
	if writers > 1 && !e.db.NoSync {
		commit = e.db.Batch
	}
	return commit(func(tx *bolt.Tx) error { return fn(tx.Bucket(bucket)) })
}

func (e *boltEngine) Put(key, value []byte) error {
	return e.write(func(b *bolt.Bucket) error { return b.Put(key, value) })
}

func (e *boltEngine) Delete(key []byte) error {
	return e.write(func(b *bolt.Bucket) error { return b.Delete(key) })
}

func (e *boltEngine) Get(dst, key []byte) (_ []byte, found bool, err error) {
	err = e.db.View(func(tx *bolt.Tx) error {
		dst, found, err = boltTxn{tx.Bucket(bucket)}.Get(dst, key)
		return err
	})
	return dst, found, err
}

func (e *boltEngine) Update(fn func(workload.Txn) error) error {
	return e.write(func(b *bolt.Bucket) error { return fn(boltTxn{b}) })
}

type boltTxn struct{ *bolt.Bucket }

func (t boltTxn) Get(dst, key []byte) ([]byte, bool, error) {
	value := t.Bucket.Get(key)
	return append(dst, value...), value != nil, nil
}

func (e *boltEngine) NewBatch() workload.Batch         { return &boltBatch{engine: e} }
func (e *boltEngine) NewLoad() workload.Batch          { return e.NewBatch() }
func (e *boltEngine) Status() (workload.Status, error) { return workload.Status{}, nil }
func (e *boltEngine) Close() error                     { return e.db.Close() }

// A boltBatch is sorted before it is written, as bbolt's users are advised.
type boltBatch struct {
	engine *boltEngine
	pairs  [][2][]byte
}

func (b *boltBatch) Put(key, value []byte) error {
	pair := slices.Concat(key, value)
	b.pairs = append(b.pairs, [2][]byte{pair[:len(key)], pair[len(key):]})
	return nil
}

// boltPairsPerTxn bounds a transaction of a bulk load, which bbolt holds in memory.
const boltPairsPerTxn = 50_000

func (b *boltBatch) Commit() error {
	slices.SortFunc(b.pairs, func(x, y [2][]byte) int { return bytes.Compare(x[0], y[0]) })
	for pairs := range slices.Chunk(b.pairs, boltPairsPerTxn) {
		err := b.engine.write(func(bucket *bolt.Bucket) (err error) {
			if len(b.pairs) > len(pairs) {
				bucket.FillPercent = 0.7 // A bulk load leaves pages as full as a random fill would.
			}
			for i := 0; i < len(pairs) && err == nil; i++ {
				err = bucket.Put(pairs[i][0], pairs[i][1])
			}
			return err
		})
		if err != nil {
			return err
		}
	}
	b.pairs = nil
	return nil
}

func (e *boltEngine) Iter(start, end []byte) (workload.Iterator, error) {
	tx, err := e.db.Begin(false)
	if err != nil {
		return nil, err
	}
	return &boltIterator{bounds: bounds{start, end}, tx: tx, cursor: tx.Bucket(bucket).Cursor()}, nil
}

type boltIterator struct {
	bounds
	tx         *bolt.Tx
	cursor     *bolt.Cursor
	key, value []byte
}

// setEntry records where the cursor has moved to, and returns the entry. The key is nil
// outside the bounds.
func (it *boltIterator) setEntry(key, value []byte) (_, _ []byte) {
	if !it.holds(key) {
		key = nil
	}
	it.key, it.value = key, value
	return key, value
}

func (it *boltIterator) SeekGE(key []byte) bool {
	it.setEntry(it.cursor.Seek(it.clamp(key)))
	return it.key != nil
}

func (it *boltIterator) First() bool               { return it.SeekGE(nil) }
func (it *boltIterator) Next() (key, value []byte) { return it.setEntry(it.cursor.Next()) }
func (it *boltIterator) Prev() (key, value []byte) { return it.setEntry(it.cursor.Prev()) }
func (it *boltIterator) Key() []byte               { return it.key }
func (it *boltIterator) Value() []byte             { return it.value }
func (it *boltIterator) Close() error              { return it.tx.Rollback() }

func (it *boltIterator) Last() bool {
	if it.end != nil {
		if key, _ := it.cursor.Seek(it.end); key != nil {
			it.Prev()
			return it.key != nil
		}
	}
	it.setEntry(it.cursor.Last())
	return it.key != nil
}
