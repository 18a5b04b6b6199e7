package main

import (
	"errors"
	"fmt"
	"strings"

	"github.com/syndtr/goleveldb/leveldb"
	"github.com/syndtr/goleveldb/leveldb/filter"
	"github.com/syndtr/goleveldb/leveldb/iterator"
	"github.com/syndtr/goleveldb/leveldb/opt"
	"github.com/syndtr/goleveldb/leveldb/util"

	"github.com/varve/varve/internal/loadgen/workload"
)

type goleveldbEngine struct {
	db    *leveldb.DB
	opts  *opt.Options
	write *opt.WriteOptions
}

func openGoleveldb(dir string, o workload.EngineOptions) (workload.Engine, error) {
	memtable, cache := splitMemory(o.MemoryBytes)
	opts := &opt.Options{
		WriteBuffer:            int(memtable),
		BlockCacheCapacity:     int(cache),
		Filter:                 filter.NewBloomFilter(filterBitsPerKey),
		Compression:            opt.SnappyCompression,
		OpenFilesCacheCapacity: 16384, // The default would keep reopening tables in a large run.

		// The defaults, 2 MiB and 10 MiB, make a deep tree of small files. Level 1 holds
		// ten times CompactionTotalSize.
		CompactionTableSize: 16 << 20,
		CompactionTotalSize: 32 << 20,
	}
	db, err := leveldb.OpenFile(dir, opts)
	return &goleveldbEngine{db, opts, &opt.WriteOptions{Sync: o.Sync == "always"}}, err
}

func (e *goleveldbEngine) Put(key, value []byte) error { return e.db.Put(key, value, e.write) }
func (e *goleveldbEngine) Delete(key []byte) error     { return e.db.Delete(key, e.write) }
func (e *goleveldbEngine) NewBatch() workload.Batch    { return &goleveldbBatch{engine: e} }
func (e *goleveldbEngine) Close() error                { return e.db.Close() }

// Get does not copy again what goleveldb has already copied.
func (e *goleveldbEngine) Get(dst, key []byte) ([]byte, bool, error) {
	value, err := e.db.Get(key, nil)
	if errors.Is(err, leveldb.ErrNotFound) {
		return dst, false, nil
	}
	if len(dst) > 0 {
		value = append(dst, value...)
	}
	return value, err == nil, err
}

func (e *goleveldbEngine) Iter(start, end []byte) (workload.Iterator, error) {
	return goleveldbIterator{e.db.NewIterator(goleveldbRange(start, end), nil)}, nil
}

// goleveldbRange returns nil for no bounds, which spares goleveldb a search of each level.
func goleveldbRange(start, end []byte) *util.Range {
	if start == nil && end == nil {
		return nil
	}
	return &util.Range{Start: start, Limit: end}
}

func (e *goleveldbEngine) Snapshot() (workload.Snapshot, error) {
	snapshot, err := e.db.GetSnapshot()
	return goleveldbSnapshot{snapshot}, err
}

type goleveldbSnapshot struct{ *leveldb.Snapshot }

func (s goleveldbSnapshot) Iter(start, end []byte) (workload.Iterator, error) {
	return goleveldbIterator{s.NewIterator(goleveldbRange(start, end), nil)}, nil
}

func (s goleveldbSnapshot) Close() error {
	s.Release()
	return nil
}

// Status applies goleveldb's own rule to tell whether a compaction is due, since
// goleveldb does not report that. It parses the text of the statistics, which alone has
// the levels' numbers.
func (e *goleveldbEngine) Status() (workload.Status, error) {
	var stats leveldb.DBStats
	if err := e.db.Stats(&stats); err != nil {
		return workload.Status{}, err
	}
	s := workload.Status{WrittenBytes: int64(stats.IOWrite)}
	text, err := e.db.GetProperty("leveldb.stats")
	for line := range strings.Lines(text) {
		var level, tables int
		var mib float64
		if _, err := fmt.Sscanf(line, " %d | %d | %f", &level, &tables, &mib); err != nil {
			continue
		}
		for len(s.Levels) <= level {
			s.Levels = append(s.Levels, workload.Level{})
		}
		s.Levels[level] = workload.Level{Tables: tables, Bytes: int64(mib * (1 << 20))}
		if level == 0 {
			s.Busy = tables >= e.opts.GetCompactionL0Trigger()
		} else if s.Levels[level].Bytes > e.opts.GetCompactionTotalSize(level) {
			s.Busy = true
		}
	}
	return s, err
}

type goleveldbBatch struct {
	engine *goleveldbEngine
	batch  leveldb.Batch
}

func (b *goleveldbBatch) Put(key, value []byte) error {
	b.batch.Put(key, value)
	return nil
}

func (b *goleveldbBatch) Commit() error {
	defer b.batch.Reset()
	return b.engine.db.Write(&b.batch, b.engine.write)
}

type goleveldbIterator struct{ iterator.Iterator }

func (it goleveldbIterator) SeekGE(key []byte) bool { return it.Seek(key) }

func (it goleveldbIterator) Next() (key, value []byte) {
	if !it.Iterator.Next() {
		return nil, nil
	}
	return it.Key(), it.Value()
}

func (it goleveldbIterator) Prev() (key, value []byte) {
	if !it.Iterator.Prev() {
		return nil, nil
	}
	return it.Key(), it.Value()
}

func (it goleveldbIterator) Close() error {
	defer it.Release()
	return it.Error()
}
