package sstable

import (
	"bytes"
	"errors"

	"github.com/varve/varve/kv"
)

var (
	errOrder = errors.New("varve: entries were added to a table out of order")
	errEntry = errors.New("varve: an entry is beyond the limits of a table")
)

// A tally checks that a table's entries and fragments come in order, and builds their
// properties. Writing, verifying and salvaging a table all use one, so they agree on
// what is valid.
type tally struct {
	kv.Properties // Largest is the key added last
	lastSeq       uint64
	spans         kv.Properties // Largest is the end of the fragment added last
}

// check returns an error unless e may come next. It also returns how many bytes e's key
// shares with the one before, and whether the two are equal.
func (t *tally) check(e *kv.Entry) (shared int, sameKey bool, err error) {
	shared = sharedPrefix(t.Largest, e.Key)
	sameKey = shared == len(e.Key) && shared == len(t.Largest) && t.Entries > 0
	switch {
	case len(e.Key) > kv.MaxKeyBytes || len(e.Value) > maxValueBytes || e.Seq-1 >= kv.MaxSeq || !e.Valid():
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
		t.Smallest = append([]byte{}, e.Key...)
		if t.Largest == nil {
			t.Largest = []byte{} // An empty key is not an absent one.
		}
		t.MinSeq = e.Seq
	}
	if !sameKey {
		t.Largest = append(t.Largest[:shared], e.Key[shared:]...)
		t.Keys++
	}
	t.Entries++
	if e.Kind == kv.Delete {
		t.Deletes++
	}
	t.RawBytes += int64(len(e.Key) + len(e.Value))
	t.MinSeq, t.MaxSeq = min(t.MinSeq, e.Seq), max(t.MaxSeq, e.Seq)
	t.lastSeq = e.Seq
}

// addFragment counts f, if it may come next.
func (t *tally) addFragment(f kv.Fragment) error {
	s := &t.spans
	switch {
	case len(f.Seqs) == 0 || !validSeqs(f.Seqs) || max(len(f.Start), len(f.End)) > kv.MaxBoundBytes:
		return errEntry
	case bytes.Compare(f.Start, f.End) >= 0 || bytes.Compare(f.Start, s.Largest) < 0:
		return errOrder
	case s.Spans == 0:
		s.Smallest = append([]byte{}, f.Start...)
		s.MinSeq = kv.MaxSeq
	}
	s.Largest = append(s.Largest[:0], f.End...)
	s.Spans += int64(len(f.Seqs))
	s.MinSeq, s.MaxSeq = min(s.MinSeq, f.Seqs[len(f.Seqs)-1]), max(s.MaxSeq, f.Seqs[0])
	return nil
}

// total returns the properties of the entries and the fragments together.
//
// A fragment's end is exclusive, but Largest is inclusive. So an end that is a key
// followed by a zero byte counts as that key. This lets a compaction cut its output
// after any key without the two tables overlapping.
func (t *tally) total() kv.Properties {
	p, s := t.Properties, t.spans
	// A store keeps the bounds for the life of the table, and these buffers have grown to
	// the length of its longest key.
	p.Largest = bytes.Clone(p.Largest)
	s.Largest = bytes.Clone(s.Largest)
	if s.Spans == 0 {
		return p
	}
	s.Largest = bytes.TrimSuffix(s.Largest, []byte{0})
	if p.Entries == 0 {
		return s
	}
	if bytes.Compare(s.Smallest, p.Smallest) < 0 {
		p.Smallest = s.Smallest
	}
	if bytes.Compare(s.Largest, p.Largest) > 0 {
		p.Largest = s.Largest
	}
	p.MinSeq, p.MaxSeq = min(p.MinSeq, s.MinSeq), max(p.MaxSeq, s.MaxSeq)
	p.Spans = s.Spans
	return p
}
