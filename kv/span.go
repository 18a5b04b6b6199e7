package kv

import "bytes"

// A Span is a range delete, also known as a range tombstone. It hides the versions
// below Seq of the keys in [Start, End). A nil End is unbounded.
type Span struct {
	Start, End []byte
	Seq        uint64
}

// A Fragment is a range of keys, [Start, End), with the sequence numbers of the range
// deletes that cover all of it, newest first. Tables store range deletes as disjoint
// fragments.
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
	// Cover returns the newest range delete over key that is not above seq. The slices
	// of the result are valid until the next call.
	Cover(key []byte, seq uint64) (Cover, error)
}

// Below reports whether key is before end, which is nil for no bound.
func Below(key, end []byte) bool { return end == nil || bytes.Compare(key, end) < 0 }

// After returns the next possible key, in new memory.
func After(key []byte) []byte { return append(key[:len(key):len(key)], 0) }
