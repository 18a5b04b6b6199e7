package main

import (
	"bytes"

	"github.com/varve/varve/internal/loadgen/workload"
)

// subject is the engine that the others are compared with.
const subject = "varve"

type engine struct {
	name string
	open workload.Opener
	peer bool // an LSM engine, which a lead is measured against
}

// A new peer needs a line here and a file that adapts it.
var engines = []engine{
	{subject, workload.OpenVarve, false},
	{"pebble", openPebble, true},
	{"badger", openBadger, true},
	{"goleveldb", openGoleveldb, true},
	{"bbolt", openBolt, false},
}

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

// splitMemory shares a budget out for a peer that has separate settings. A peer
// fills one memtable while it flushes another, so 384 MiB is two memtables of
// 64 MiB and a cache of 256 MiB.
func splitMemory(budget int64) (memtable, cache int64) { return budget / 6, budget - 2*(budget/6) }

// largeValue is the size from which a peer that can keeps values apart from keys.
const largeValue = 1 << 10

const filterBitsPerKey = 10

// bounds are the range of an iterator, for a peer whose own has none.
type bounds struct{ start, end []byte }

func (b bounds) holds(key []byte) bool {
	return (b.start == nil || bytes.Compare(key, b.start) >= 0) && (b.end == nil || bytes.Compare(key, b.end) < 0)
}

func (b bounds) clamp(key []byte) []byte {
	if bytes.Compare(key, b.start) < 0 {
		return b.start
	}
	return key
}
