package merge

import "github.com/varve/varve/kv"

// Placeholder returns an entry that only marks how far a child has come.
//
// A child that reads at an old sequence number may have any number of newer
// entries before its next visible one. If it passed them all in one move, a short
// scan would pay for entries far beyond its last key. So the child stops early on
// a placeholder, and moves on only if the merge reaches that key.
//
// A placeholder says nothing about its key, and hides no other entry. Its child
// may yield a real entry of the same key just before it or just after it.
func Placeholder(key []byte) kv.Entry {
	return kv.Entry{Key: key, Seq: placeholderSeq, Kind: kv.Delete}
}

// IsPlaceholder reports whether e was made by Placeholder.
func IsPlaceholder(e *kv.Entry) bool { return e.Seq == placeholderSeq }

// placeholderSeq is above the sequence number of any real entry.
const placeholderSeq = kv.MaxSeq + 1
