package main

import (
	"bytes"

	"github.com/varve/varve/internal/loadgen/workload"
)

// subject is the engine that the others are compared with.
const subject = "varve"

type engine struct {
	name  string
	open  workload.Opener
	peer  bool     // it is an LSM engine in Go, so varve's lead is measured against it
	skips []string // the workloads that it cannot run
}

// checkedBadger is Badger with its checksums on.
const checkedBadger = "badger-crc"

// engines lists what can be compared. A new engine needs a line here and a file that
// adapts it. The build tag rocksdb adds RocksDB.
var engines = []engine{
	{name: subject, open: workload.OpenVarve},
	{name: "pebble", open: openPebble, peer: true, skips: []string{"txn"}},
	{name: "badger", open: openBadger, peer: true},
	{name: checkedBadger, open: openCheckedBadger},
	{name: "goleveldb", open: openGoleveldb, peer: true, skips: []string{"txn"}},
	// bbolt has no memtable, and a writer that grows its file waits for every open reader.
	{name: "bbolt", open: openBolt, skips: []string{"firstscan", "snapshotscan"}},
}

// The harness finds these abilities by type assertion, so a mistake would otherwise show
// only at run time or, for Probe, not at all.
var (
	_ workload.ProbeEngine    = (*pebbleEngine)(nil)
	_ workload.SnapshotEngine = (*pebbleEngine)(nil)
	_ workload.SnapshotEngine = badgerEngine{}
	_ workload.SnapshotEngine = (*goleveldbEngine)(nil)
	_ workload.TxnEngine      = badgerEngine{}
	_ workload.TxnEngine      = (*boltEngine)(nil)
)

func findEngine(name string) (engine, bool) {
	for _, e := range engines {
		if e.name == name {
			return e, true
		}
	}
	return engine{}, false
}

func engineNames() (names []string) {
	for _, e := range engines {
		names = append(names, e.name)
	}
	return names
}

// splitMemory divides a budget for a peer that has separate settings. A peer fills one
// memtable while it flushes another, so 384 MiB is two memtables of 64 MiB and a cache
// of 256 MiB.
func splitMemory(budget int64) (memtable, cache int64) { return budget / 6, budget - 2*(budget/6) }

// largeValue is the threshold of value separation, for the peers that have it.
const largeValue = 1 << 10

const filterBitsPerKey = 10

// bounds are the range of an iterator, for a peer whose iterators have no bounds of
// their own.
type bounds struct{ start, end []byte }

func (b bounds) holds(key []byte) bool {
	return (b.start == nil || bytes.Compare(key, b.start) >= 0) && (b.end == nil || bytes.Compare(key, b.end) < 0)
}

// clamp raises a seek key to the lower bound.
func (b bounds) clamp(key []byte) []byte {
	if bytes.Compare(key, b.start) < 0 {
		return b.start
	}
	return key
}
