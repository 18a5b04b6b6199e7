package kv

import "bytes"

// A Span is a range delete: it hides the versions below Seq of the keys in
// [Start, End). A nil End is unbounded.
type Span struct {
	Start, End []byte
	Seq        uint64
}

// A Fragment is a stretch of keys, [Start, End), and the range deletes that cover
// all of it, newest first. Tables store range deletes as disjoint fragments.
type Fragment struct {
	Start, End []byte
	Seqs       []uint64
}

// A Cover says which range delete, if any, is the newest over a key.
type Cover struct {
	Span // zero if there is none
	// Every key above Since and below Until has the same answer. The key itself
	// is below Until, which is nil for no bound, and not below Since.
	Since, Until []byte
}

// A Coverer is a set of range deletes.
type Coverer interface {
	// Cover considers those that are not above seq. Its slices are valid until
	// the next call.
	Cover(key []byte, seq uint64) (Cover, error)
}

// Below reports whether key is before end, which is nil for no bound.
func Below(key, end []byte) bool { return end == nil || bytes.Compare(key, end) < 0 }

// After returns the next possible key, in new memory.
func After(key []byte) []byte { return append(key[:len(key):len(key)], 0) }
