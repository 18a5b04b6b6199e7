package reads

import (
	"math"

	"github.com/varve/varve/lsm/internal/sampling"
	"github.com/varve/varve/lsm/internal/storeerr"
)

// An Estimate is an lsm.Estimate.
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

// Estimate is lsm.DB.Estimate for [start, end). It samples the range, and counts it with a
// scan instead if the sample shows few keys.
func (s *Store) Estimate(start, end []byte) (Estimate, error) {
	at := new(Snapshot)
	s.OpenSnapshot(at, false)
	defer at.Close()
	if at.Ended() {
		return Estimate{}, storeerr.ErrClosed
	}
	v := s.versions.AcquireView()
	defer v.Release()
	if v == nil {
		return Estimate{}, storeerr.ErrClosed
	}
	if isEmptyRange(start, end) {
		return Estimate{}, nil
	}

	estimator := sampling.Estimator{
		Memtables: v.Memtables, Runs: v.Runs, Cache: s.tables.Cache(),
		Start: start, End: end, Seq: at.seq, Now: at.now,
	}
	if err := estimator.Sample(); err != nil {
		return Estimate{}, err
	}
	var counted Estimate
	if live, settled := estimator.Result(); live.Keys < fewKeys || !settled && live.Keys < doubtfulKeys {
		var complete bool
		var err error
		counted, complete, err = countRange(at, start, end)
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
func countRange(at *Snapshot, start, end []byte) (counted Estimate, complete bool, err error) {
	var scannedBytes int
	it := new(Iterator)
	at.OpenIterator(it, nil, start, end)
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
