package sstable

import (
	"errors"

	"github.com/varve/varve/kv"
)

var (
	errOrder = errors.New("varve: entries were added to a table out of order")
	errEntry = errors.New("varve: an entry is beyond the limits of a table")
)

// A tally follows a table's entries, and sums them up.
type tally struct {
	kv.Properties // Largest is the key added last
	lastSeq       uint64
}

// check returns an error unless e may come next, and how its key compares with
// the one before.
func (t *tally) check(e *kv.Entry) (shared int, sameKey bool, err error) {
	shared = sharedPrefix(t.Largest, e.Key)
	sameKey = shared == len(e.Key) && shared == len(t.Largest) && t.Entries > 0
	switch {
	case len(e.Key) > kv.MaxKeyBytes || len(e.Value) > kv.MaxValueBytes || e.Seq-1 >= kv.MaxSeq || !e.Kind.Known():
		err = errEntry
	case sameKey && e.Seq >= t.lastSeq,
		shared < len(t.Largest) && (shared == len(e.Key) || e.Key[shared] < t.Largest[shared]):
		err = errOrder
	}
	return shared, sameKey, err
}

// add counts an entry that check has passed.
func (t *tally) add(e *kv.Entry, shared int, sameKey bool) {
	if t.Entries == 0 {
		t.Smallest, t.Largest, t.MinSeq = append([]byte{}, e.Key...), []byte{}, e.Seq
	}
	if !sameKey {
		t.Largest = append(t.Largest[:shared], e.Key[shared:]...)
		t.Keys++
	}
	if t.Entries++; e.Kind == kv.Delete {
		t.Deletes++
	}
	t.RawBytes += int64(len(e.Key) + len(e.Value))
	t.MinSeq, t.MaxSeq, t.lastSeq = min(t.MinSeq, e.Seq), max(t.MaxSeq, e.Seq), e.Seq
}
