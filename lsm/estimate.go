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

// Estimate sizes up a range from a sample of its entries, and reads no large
// value. It is mostly within a fifth, and rougher where most entries are dead or a
// few values hold most of the bytes. If the sample shows few keys, it counts them.
func (db *DB) Estimate(r Range) (Estimate, error) {
	const samples, fewLive, fewKeys = 256, 32, 4096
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
	var keys, bytes float64
	var live int
	var failure error
	take := func(e *kv.Entry, weight float64) {
		if a := db.findIn(v, at, at.seq, e.Key, nil, false); a.err != nil {
			failure = a.err
		} else if a.seq == e.Seq {
			live++
			keys, bytes = keys+weight, bytes+weight*float64(pairBytes(e))
		}
	}
	for _, mem := range v.mems {
		mem.Sample(r.Start, r.End, at.seq, take)
	}
	if err := tables.Sample(v.runs, r.Start, r.End, samples, at.seq, take); err != nil {
		return Estimate{}, err
	}
	rough := Estimate{int64(keys), int64(bytes)}
	if live > fewLive && keys > samples || failure != nil {
		return rough, failure
	}
	var counted Estimate
	it := at.Iter(r)
	for counted.Keys < fewKeys && it.Next() {
		counted.Keys, counted.Bytes = counted.Keys+1, counted.Bytes+pairBytes(it.entry)
	}
	if counted.Keys == fewKeys && rough.Keys > fewKeys {
		counted = rough
	}
	return counted, it.Close()
}

func pairBytes(e *kv.Entry) int64 {
	if e.Kind.IsPointer() {
		return int64(len(e.Key)) + values.PointerOf(e).Size
	}
	return int64(len(e.Key) + len(e.Payload()))
}
