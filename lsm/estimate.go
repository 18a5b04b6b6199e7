package lsm

import (
	"github.com/varve/varve/internal/tables"
	"github.com/varve/varve/internal/values"
	"github.com/varve/varve/kv"
)

// An Estimate is about how much a range holds.
type Estimate struct {
	Keys  int64
	Bytes int64 // of the keys and values, before compression
}

// Estimate sizes up a range from about a thousand entries, however large it is, and
// reads no large value. It is exact for a small range, and otherwise mostly
// within a fifth. Bytes is rougher where a few values hold most of them.
func (db *DB) Estimate(r Range) (Estimate, error) {
	const samples, few = 256, 512
	if db.ended(nil) {
		return Estimate{}, ErrClosed
	}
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
	// Each sample stands for some entries, and counts if it is the live version.
	var entries, keys, bytes float64
	var failure error
	take := func(e *kv.Entry, weight float64) {
		entries += weight
		if a := db.find(at, e.Key, nil, false); a.err != nil {
			failure = a.err
		} else if a.seq == e.Seq {
			keys, bytes = keys+weight, bytes+weight*float64(pairBytes(e))
		}
	}
	for _, mem := range v.mems {
		mem.Sample(r.Start, r.End, at.seq, take)
	}
	if err := tables.Sample(v.runs, r.Start, r.End, samples, at.seq, take); err != nil {
		return Estimate{}, err
	}
	if entries > few || failure != nil {
		return Estimate{int64(keys), int64(bytes)}, failure
	}
	var exact Estimate
	it := at.Iter(r)
	for it.Next() {
		exact.Keys, exact.Bytes = exact.Keys+1, exact.Bytes+pairBytes(it.entry)
	}
	return exact, it.Close()
}

func pairBytes(e *kv.Entry) int64 {
	if e.Kind.IsPointer() {
		return int64(len(e.Key)) + values.PointerOf(e).Size
	}
	return int64(len(e.Key) + len(e.Payload()))
}
