package lsm

import (
	"bytes"

	"github.com/varve/varve/kv"
)

// A Range is the keys from Start up to, but not including, End. Only a nil End
// is unbounded, so the zero Range is every key. If End <= Start it is empty.
type Range struct{ Start, End []byte }

// Prefix returns the range of the keys that start with p.
func Prefix(p []byte) Range {
	r := Range{Start: bytes.Clone(p)}
	for i := len(p) - 1; i >= 0 && r.End == nil; i-- {
		if p[i] != 0xff {
			r.End = append(p[:i:i], p[i]+1)
		}
	}
	return r
}

// After returns the next possible key. As a Start it leaves key out, and as an
// End it takes key in.
func After(key []byte) []byte { return kv.After(key) }

func (r Range) empty() bool { return r.End != nil && bytes.Compare(r.End, r.Start) <= 0 }
