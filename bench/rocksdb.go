//go:build rocksdb

package main

/*
#cgo LDFLAGS: -lrocksdb

// Without these, the variables that take a call's results would be allocated on Go's heap.
#cgo noescape rocksdb_put
#cgo nocallback rocksdb_put
#cgo noescape rocksdb_delete
#cgo nocallback rocksdb_delete
#cgo noescape rocksdb_write
#cgo nocallback rocksdb_write
#cgo noescape rocksdb_get_into_buffer
#cgo nocallback rocksdb_get_into_buffer

#include "rocksdb.h"
*/
import "C"

import (
	"errors"
	"fmt"
	"runtime"
	"slices"
	"unsafe"

	"github.com/varve/varve/internal/loadgen/workload"
)

// RocksDB is a reference and not a peer, since a Go program can use it only through cgo.
func init() {
	engines = append(engines, engine{name: "rocksdb", open: openRocks, skips: []string{"txn"}})
}

// rocksSettings are the options that RocksDB can parse from text. They take the size of a
// memtable and the threshold of value separation. As with Pebble, writes do not stop for a
// deep level 0 or a slow flush.
const rocksSettings = `create_if_missing=true; max_open_files=-1; max_background_jobs=4;
	write_buffer_size=%d; max_write_buffer_number=4;
	memtable_whole_key_filtering=true; memtable_prefix_bloom_size_ratio=0.02;
	level0_file_num_compaction_trigger=2; level0_slowdown_writes_trigger=1000; level0_stop_writes_trigger=1000;
	compression=kLZ4Compression;
	enable_blob_files=true; min_blob_size=%d; blob_compression_type=kLZ4Compression; enable_blob_garbage_collection=true`

type rocksEngine struct {
	db    *C.rocksdb_t
	read  *C.rocksdb_readoptions_t
	write *C.rocksdb_writeoptions_t
}

func cData(b []byte) *C.char { return (*C.char)(unsafe.Pointer(unsafe.SliceData(b))) }
func cLen(b []byte) C.size_t { return C.size_t(len(b)) }

// cString returns s with a zero byte after it, in Go's memory. C must not keep it.
func cString(s string) *C.char { return cData(append([]byte(s), 0)) }

// rocksError converts and frees a message from RocksDB, which is nil after a success.
func rocksError(message *C.char) error {
	if message == nil {
		return nil
	}
	defer C.rocksdb_free(unsafe.Pointer(message))
	return errors.New(C.GoString(message))
}

func openRocks(dir string, o workload.EngineOptions) (workload.Engine, error) {
	memtable, cache := splitMemory(o.MemoryBytes)
	options := C.rocksdb_options_create()
	defer C.rocksdb_options_destroy(options)
	var message *C.char
	C.rocksdb_get_options_from_string(options, cString(fmt.Sprintf(rocksSettings, memtable, largeValue)), options, &message)
	if err := rocksError(message); err != nil {
		return nil, err
	}
	setRocksTables(options, cache)

	db := C.rocksdb_open(options, cString(dir), &message)
	if err := rocksError(message); err != nil {
		return nil, err
	}
	e := &rocksEngine{db: db, read: C.rocksdb_readoptions_create(), write: C.rocksdb_writeoptions_create()}
	if o.Sync == "always" {
		C.rocksdb_writeoptions_set_sync(e.write, 1)
	}
	return e, nil
}

// setRocksTables sets the format of tables, and one cache for their blocks and for large
// values. The options share ownership of what they are given.
func setRocksTables(options *C.rocksdb_options_t, cacheBytes int64) {
	const autoEntrySize = 0
	cache := C.rocksdb_cache_create_hyper_clock(C.size_t(cacheBytes), autoEntrySize)
	defer C.rocksdb_cache_destroy(cache)
	tables := C.rocksdb_block_based_options_create()
	defer C.rocksdb_block_based_options_destroy(tables)
	C.rocksdb_block_based_options_set_block_cache(tables, cache)
	C.rocksdb_block_based_options_set_filter_policy(tables, C.rocksdb_filterpolicy_create_bloom_full(filterBitsPerKey))
	C.rocksdb_block_based_options_set_data_block_index_type(tables, C.rocksdb_block_based_table_data_block_index_type_binary_search_and_hash)
	C.rocksdb_options_set_block_based_table_factory(options, tables)
	C.rocksdb_options_set_blob_cache(options, cache)
}

func (e *rocksEngine) Put(key, value []byte) error {
	var message *C.char
	C.rocksdb_put(e.db, e.write, cData(key), cLen(key), cData(value), cLen(value), &message)
	return rocksError(message)
}

func (e *rocksEngine) Delete(key []byte) error {
	var message *C.char
	C.rocksdb_delete(e.db, e.write, cData(key), cLen(key), &message)
	return rocksError(message)
}

// Get has RocksDB copy the value straight into dst. If there is too little room, it makes
// more and asks again.
func (e *rocksEngine) Get(dst, key []byte) ([]byte, bool, error) {
	for {
		var message *C.char
		var length C.size_t
		var found C.uchar
		room := dst[len(dst):cap(dst)]
		C.rocksdb_get_into_buffer(e.db, e.read, cData(key), cLen(key), cData(room), cLen(room), &length, &found, &message)
		if err := rocksError(message); err != nil || found == 0 {
			return dst, false, err
		}
		if length <= cLen(room) {
			return dst[:len(dst)+int(length)], true, nil
		}
		dst = slices.Grow(dst, int(length))
	}
}

// Status reports the size of the tables in place of the bytes written, as that of Badger does.
func (e *rocksEngine) Status() (workload.Status, error) {
	var err error
	property := func(name string) int64 {
		var value C.uint64_t
		if C.rocksdb_property_int(e.db, cString("rocksdb."+name), &value) != 0 {
			err = fmt.Errorf("RocksDB has no property %q", name)
		}
		return int64(value)
	}
	s := workload.Status{WrittenBytes: property("total-sst-files-size")}
	for _, name := range []string{"mem-table-flush-pending", "num-running-flushes", "compaction-pending", "num-running-compactions"} {
		s.Busy = s.Busy || property(name) > 0
	}
	return s, err
}

func (e *rocksEngine) Close() error {
	C.rocksdb_close(e.db)
	C.rocksdb_readoptions_destroy(e.read)
	C.rocksdb_writeoptions_destroy(e.write)
	return nil
}

// A rocksBatch has no Close, so its C memory is freed when it is garbage.
type rocksBatch struct {
	engine *rocksEngine
	batch  *C.rocksdb_writebatch_t
}

func (e *rocksEngine) NewBatch() workload.Batch {
	b := &rocksBatch{e, C.rocksdb_writebatch_create()}
	runtime.AddCleanup(b, func(batch *C.rocksdb_writebatch_t) { C.rocksdb_writebatch_destroy(batch) }, b.batch)
	return b
}

func (b *rocksBatch) Put(key, value []byte) error {
	C.rocksdb_writebatch_put(b.batch, cData(key), cLen(key), cData(value), cLen(value))
	runtime.KeepAlive(b)
	return nil
}

func (b *rocksBatch) Commit() error {
	var message *C.char
	C.rocksdb_write(b.engine.db, b.engine.write, b.batch, &message)
	C.rocksdb_writebatch_clear(b.batch)
	runtime.KeepAlive(b)
	return rocksError(message)
}
