package main

import (
	"errors"
	"runtime"
	"time"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/bloom"

	"github.com/varve/varve/internal/loadgen/workload"
)

type pebbleEngine struct {
	db    *pebble.DB
	write *pebble.WriteOptions
}

func openPebble(dir string, o workload.EngineOptions) (workload.Engine, error) {
	memtable, _ := splitMemory(o.MemoryBytes)
	opts := &pebble.Options{
		FormatMajorVersion: pebble.FormatNewest,
		MemTableSize:       uint64(memtable),
		CacheSize:          o.MemoryBytes, // Pebble takes its memtables out of this.
		MaxOpenFiles:       16384,
		Logger:             quietLogger{pebble.DefaultLogger},

		// As in Pebble's own benchmark: writes do not stop for a deep level 0 or a
		// slow flush, and compactions may use every core.
		MemTableStopWritesThreshold: 4,
		L0CompactionThreshold:       2,
		L0StopWritesThreshold:       1000,
		CompactionConcurrencyRange:  func() (int, int) { return 1, runtime.GOMAXPROCS(0) },
	}
	for i := range opts.Levels {
		opts.Levels[i].FilterPolicy = bloom.FilterPolicy(filterBitsPerKey)
	}
	opts.ApplyCompressionSettings(func() pebble.DBCompressionSettings { return pebble.DBCompressionFastest })
	opts.Experimental.ValueSeparationPolicy = func() pebble.ValueSeparationPolicy {
		return pebble.ValueSeparationPolicy{
			Enabled: true, MinimumSize: largeValue, MaxBlobReferenceDepth: 10,
			RewriteMinimumAge: 5 * time.Minute, TargetGarbageRatio: 0.2,
		}
	}
	db, err := pebble.Open(dir, opts)
	return &pebbleEngine{db, &pebble.WriteOptions{Sync: o.Sync == "always"}}, err
}

type quietLogger struct{ pebble.Logger }

func (quietLogger) Infof(string, ...any) {}

func (e *pebbleEngine) Put(key, value []byte) error { return e.db.Set(key, value, e.write) }
func (e *pebbleEngine) Delete(key []byte) error     { return e.db.Delete(key, e.write) }
func (e *pebbleEngine) NewBatch() workload.Batch    { return pebbleBatch{e.db.NewBatch(), e.write} }
func (e *pebbleEngine) Close() error                { return e.db.Close() }

func (e *pebbleEngine) Get(dst, key []byte) ([]byte, bool, error) {
	value, closer, err := e.db.Get(key)
	if errors.Is(err, pebble.ErrNotFound) {
		return dst, false, nil
	}
	if err != nil {
		return dst, false, err
	}
	dst = append(dst, value...)
	return dst, true, closer.Close()
}

// Probe uses the filters of the last level, which Get ignores. That is more than three times
// as fast for an absent key, and a little slower for one that is there.
func (e *pebbleEngine) Probe(key []byte) (bool, error) {
	it, err := e.db.NewIter(&pebble.IterOptions{UseL6Filters: true})
	if err != nil {
		return false, err
	}
	found := it.SeekPrefixGE(key) // To the default comparer, the whole key is its prefix.
	return found, it.Close()
}

func (e *pebbleEngine) Iter(start, end []byte) (workload.Iterator, error) {
	it, err := e.db.NewIter(&pebble.IterOptions{LowerBound: start, UpperBound: end})
	return pebbleIterator{it}, err
}

type pebbleIterator struct{ *pebble.Iterator }

func (it pebbleIterator) Next() (key, value []byte) {
	if !it.Iterator.Next() {
		return nil, nil
	}
	return it.Key(), it.Value()
}

func (it pebbleIterator) Prev() (key, value []byte) {
	if !it.Iterator.Prev() {
		return nil, nil
	}
	return it.Key(), it.Value()
}

func (e *pebbleEngine) Snapshot() (workload.Snapshot, error) {
	return pebbleSnapshot{e.db.NewSnapshot()}, nil
}

type pebbleSnapshot struct{ *pebble.Snapshot }

func (s pebbleSnapshot) Iter(start, end []byte) (workload.Iterator, error) {
	it, err := s.NewIter(&pebble.IterOptions{LowerBound: start, UpperBound: end})
	return pebbleIterator{it}, err
}

func (e *pebbleEngine) Status() (workload.Status, error) {
	m := e.db.Metrics()
	total := m.Total() // The total counts the write-ahead log among the flushed bytes.
	s := workload.Status{
		Busy:         m.Compact.NumInProgress+m.Flush.NumInProgress > 0 || m.Table.ObsoleteCount > 0,
		WrittenBytes: int64(total.TableBytesFlushed + total.TableBytesCompacted + total.BlobBytesFlushed + total.BlobBytesCompacted),
	}
	for _, l := range m.Levels {
		s.Levels = append(s.Levels, workload.Level{Tables: int(l.TablesCount), Bytes: l.AggregateSize()})
	}
	return s, nil
}

type pebbleBatch struct {
	batch *pebble.Batch
	write *pebble.WriteOptions
}

func (b pebbleBatch) Put(key, value []byte) error { return b.batch.Set(key, value, nil) }

func (b pebbleBatch) Commit() error {
	defer b.batch.Reset()
	return b.batch.Commit(b.write)
}
