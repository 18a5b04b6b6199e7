package lsm

import (
	"math"

	"github.com/varve/varve/lsm/internal/sampling"
)

// An Estimate is about how much a range holds.
type Estimate struct {
	Keys  int64
	Bytes int64 // of the keys and values, before compression
}

const (
	// A range is counted if its sample shows fewer keys than fewKeys, or is in doubt
	// and shows fewer than doubtfulKeys. A count passes over dead ranges at once,
	// where a sample would need many reads to find the few live keys.
	fewKeys      = 1 << 10
	doubtfulKeys = 8 << 10

	// A count gives up beyond these, since the sample was then wrong. The bytes are
	// those in tables, without the values in value files.
	maxCountedKeys  = 32 << 10
	maxCountedBytes = 16 << 20
)

// Estimate returns about how many live keys a range has, and the bytes of those
// keys and their values. Both are within a fifth, on uneven data too. A range with
// few keys is counted with a scan.
//
// It samples a few hundred blocks, however large the range, and reads no large
// value. Where sizes are very uneven or most entries are dead, it samples more, up
// to about 20,000 blocks, and may walk the memtables. In a range that is too large
// to be read within that bound, it can still miss a few huge values, above all those
// that compress to almost nothing, or a few live keys among very many dead ones.
func (db *DB) Estimate(r Range) (Estimate, error) {
	if db.ended(nil) {
		return Estimate{}, ErrClosed
	}
	// The snapshot keeps the versions that it sees in any view that is taken later.
	at := db.Snapshot()
	defer at.end()
	v := db.refView()
	defer db.unref(v)
	if v == nil {
		return Estimate{}, ErrClosed
	}
	if r.empty() {
		return Estimate{}, nil
	}

	estimator := sampling.Estimator{
		Memtables: v.mems, Runs: v.runs, Cache: db.tables.Cache(),
		Start: r.Start, End: r.End, Seq: at.seq, Now: at.now,
	}
	if err := estimator.Sample(); err != nil {
		return Estimate{}, err
	}
	var counted Estimate
	if live, settled := estimator.Result(); live.Keys < fewKeys || !settled && live.Keys < doubtfulKeys {
		var complete bool
		var err error
		counted, complete, err = countRange(at, r)
		if complete || err != nil {
			return counted, err
		}
	}
	if err := estimator.Refine(); err != nil {
		return Estimate{}, err
	}
	live, _ := estimator.Result()
	return Estimate{
		Keys:  max(int64(math.Round(live.Keys)), counted.Keys),
		Bytes: max(int64(math.Round(live.Bytes)), counted.Bytes),
	}, nil
}

// countRange counts a range with a scan, and reports whether it reached the end.
func countRange(at *Snapshot, r Range) (counted Estimate, complete bool, err error) {
	var scannedBytes int
	it := at.Iter(r)
	for it.Next() {
		if counted.Keys == maxCountedKeys || scannedBytes > maxCountedBytes {
			return counted, false, it.Close()
		}
		counted.Keys++
		counted.Bytes += it.pairBytes()
		scannedBytes += len(it.entry.Key) + len(it.entry.Value)
	}
	return counted, true, it.Close()
}

// pairBytes returns the size of the current key and value, and reads neither.
func (it *Iterator) pairBytes() int64 {
	if mem := it.scan.currentMemtable(); mem != nil && mem.valueLeft {
		return sampling.PairBytes(mem.original) // The iterator's entry has only the start of the value.
	}
	return sampling.PairBytes(it.entry)
}
