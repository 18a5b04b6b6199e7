package compaction

import (
	"bytes"

	"github.com/varve/varve/kv"
)

// A fragmenter cuts the range deletes of a merge into disjoint fragments, in step with
// the merge's keys, and gives the sink those that survive. A merge that has no range
// deletes uses the nil fragmenter, which hides nothing.
type fragmenter struct {
	merge *Merge
	out   Sink
	limit []byte // where a range delete that has no end is made to end
	// current has the newest range delete of each stripe, if any, newest first.
	current kv.Fragment
	done    bool // current is the last fragment
}

func (m *Merge) newFragmenter(input kv.Cursor, out Sink) (*fragmenter, error) {
	if len(m.Spans) == 0 {
		return nil, nil
	}
	// A table cannot hold an unbounded range, so such a range is made to end after every
	// key that it may hide. It goes at least as far as a very high key, so that it still
	// conflicts with transactions that have read a key which does not exist.
	last := bytes.Repeat([]byte{0xff}, 8)
	if e := input.Last(); e != nil && bytes.Compare(e.Key, last) > 0 {
		last = e.Key
	}
	for _, run := range m.Older {
		if len(run) > 0 && bytes.Compare(run[len(run)-1].Largest, last) > 0 {
			last = run[len(run)-1].Largest
		}
	}
	f := &fragmenter{merge: m, out: out, limit: kv.After(last[:min(len(last), kv.MaxKeyBytes)])}
	// The first fragment starts where this empty one ends. A nil End would be unbounded.
	f.current.End = append([]byte{}, m.Start...)
	return f, input.Err()
}

// advance moves to the fragment that holds key, and emits those on the way.
func (f *fragmenter) advance(key []byte) (err error) {
	for f != nil && !f.done && err == nil && !kv.Below(key, f.current.End) {
		err = f.next()
	}
	return err
}

// finish emits the fragments that lie after the last key.
func (f *fragmenter) finish() (err error) {
	for f != nil && !f.done && err == nil {
		err = f.next()
	}
	return err
}

// next moves to the fragment that starts where the current one ends, and emits it.
func (f *fragmenter) next() error {
	m, current := f.merge, &f.current
	current.Start = current.End
	current.End = m.End
	current.Seqs = current.Seqs[:0]
	// Only the newest range delete of a stripe matters. So after each one, the search
	// goes on from the top of the stripe below.
	for seq := uint64(kv.MaxSeq); ; {
		newest, err := f.newest(seq)
		if err != nil {
			return err
		}
		if newest == 0 {
			break
		}
		current.Seqs = append(current.Seqs, newest)
		stripe := m.stripe(newest)
		if stripe == 0 {
			break
		}
		seq = m.Snapshots[stripe-1]
	}
	f.done = current.End == nil || !kv.Below(current.End, m.End)
	return f.emit(*current)
}

// emit gives the sink what must be kept of a fragment, if anything.
func (f *fragmenter) emit(kept kv.Fragment) error {
	if kept.End == nil {
		kept.End = f.limit
	}
	// A range delete in stripe 0 is seen by every reader, so this merge drops all that it
	// covers in the inputs. If no deeper level has those keys, it then hides nothing.
	n := len(kept.Seqs)
	if n > 0 && f.merge.stripe(kept.Seqs[n-1]) == 0 && !f.merge.olderMayHave(kept.Start, kept.End) {
		kept.Seqs = kept.Seqs[:n-1]
	}
	if len(kept.Seqs) == 0 || !kv.Below(kept.Start, kept.End) {
		return nil
	}
	return f.out.AddFragment(kept)
}

// newest returns the sequence number of the newest range delete that is not above seq and
// covers the start of the current fragment, or zero. It also shortens the fragment to end
// where that answer may change.
func (f *fragmenter) newest(seq uint64) (newest uint64, _ error) {
	for _, ranges := range f.merge.Spans {
		c, err := ranges.Cover(f.current.Start, seq)
		if err != nil {
			return 0, err
		}
		newest = max(newest, c.Seq)
		if c.Until != nil && kv.Below(c.Until, f.current.End) {
			f.current.End = bytes.Clone(c.Until)
		}
	}
	return newest, nil
}

// hides reports whether a version of the current key has a newer range delete in its own
// stripe. One in a later stripe does not count, since a snapshot lies between the two.
func (f *fragmenter) hides(seq uint64, stripe int) bool {
	if f == nil {
		return false
	}
	for _, deleted := range f.current.Seqs {
		if deleted > seq && f.merge.stripe(deleted) == stripe {
			return true
		}
	}
	return false
}
