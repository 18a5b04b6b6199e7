//go:build rocksdb

package main

// #include "rocksdb.h"
import "C"

import (
	"unsafe"

	"github.com/varve/varve/internal/loadgen/workload"
)

// A rocksSnapshot with a nil snapshot reads the latest state.
type rocksSnapshot struct {
	db       *C.rocksdb_t
	snapshot *C.rocksdb_snapshot_t
}

func (e *rocksEngine) Snapshot() (workload.Snapshot, error) {
	return rocksSnapshot{e.db, C.rocksdb_create_snapshot(e.db)}, nil
}

func (e *rocksEngine) Iter(start, end []byte) (workload.Iterator, error) {
	return rocksSnapshot{db: e.db}.Iter(start, end)
}

func (s rocksSnapshot) Iter(start, end []byte) (workload.Iterator, error) {
	return &rocksIterator{cursor: C.cursor_open(s.db, s.snapshot, cData(start), cLen(start), cData(end), cLen(end))}, nil
}

func (s rocksSnapshot) Close() error {
	C.rocksdb_release_snapshot(s.db, s.snapshot)
	return nil
}

// A rocksIterator's key and value are in RocksDB's memory. They are not copied.
type rocksIterator struct {
	cursor *C.cursor
	at     C.entry
}

// goBytes returns nil for a slice with no data.
func goBytes(s C.rocksdb_slice_t) []byte {
	return unsafe.Slice((*byte)(unsafe.Pointer(s.data)), s.size)
}

// setEntry records where the cursor has moved to, and reports whether there is an entry.
func (it *rocksIterator) setEntry(at C.entry) bool {
	it.at = at
	return at.key.data != nil
}

func (it *rocksIterator) First() bool   { return it.setEntry(C.cursor_first(it.cursor)) }
func (it *rocksIterator) Last() bool    { return it.setEntry(C.cursor_last(it.cursor)) }
func (it *rocksIterator) Key() []byte   { return goBytes(it.at.key) }
func (it *rocksIterator) Value() []byte { return goBytes(it.at.value) }
func (it *rocksIterator) Close() error  { return rocksError(C.cursor_close(it.cursor)) }

func (it *rocksIterator) SeekGE(key []byte) bool {
	return it.setEntry(C.cursor_seek(it.cursor, cData(key), cLen(key)))
}

func (it *rocksIterator) Next() (key, value []byte) {
	it.at = C.cursor_next(it.cursor)
	return it.Key(), it.Value()
}

func (it *rocksIterator) Prev() (key, value []byte) {
	it.at = C.cursor_prev(it.cursor)
	return it.Key(), it.Value()
}
