package compaction

import (
	"bytes"

	"github.com/varve/varve/kv"
)

// A sweep cuts a merge's range deletes into fragments, in step with its keys.
// The nil sweep has none.
type sweep struct {
	*Merge
	out   Sink
	limit []byte
	// The current fragment has the newest range delete of each stripe, if any.
	kv.Fragment
	done bool // it is the last
}

func (m *Merge) newSweep(input kv.Cursor, out Sink) (*sweep, error) {
	if len(m.Spans) == 0 {
		return nil, nil
	}
	// A table cannot hold an unbounded range, so it ends after all that it may
	// hide. Further is better, for transactions that have read an absent key.
	last := bytes.Repeat([]byte{0xff}, 8)
	if e := input.Last(); e != nil && bytes.Compare(e.Key, last) > 0 {
		last = e.Key
	}
	for _, run := range m.Older {
		if len(run) > 0 && bytes.Compare(run[len(run)-1].Largest, last) > 0 {
			last = run[len(run)-1].Largest
		}
	}
	s := &sweep{Merge: m, out: out, limit: kv.After(last[:min(len(last), kv.MaxKeyBytes)])}
	s.Fragment.End = append([]byte{}, m.Start...)
	return s, input.Err()
}

// advance moves to the fragment that holds key.
func (s *sweep) advance(key []byte) (err error) {
	for s != nil && !s.done && err == nil && !kv.Below(key, s.Fragment.End) {
		err = s.next()
	}
	return err
}

func (s *sweep) finish() (err error) {
	for s != nil && !s.done && err == nil {
		err = s.next()
	}
	return err
}

func (s *sweep) next() error {
	f := &s.Fragment
	f.Start, f.End, f.Seqs = f.End, s.Merge.End, f.Seqs[:0]
	for seq := uint64(kv.MaxSeq); ; {
		newest, err := s.newest(seq)
		if err != nil {
			return err
		}
		if newest > 0 {
			f.Seqs = append(f.Seqs, newest)
		}
		stripe := s.stripe(newest)
		if newest == 0 || stripe == 0 {
			break
		}
		seq = s.Snapshots[stripe-1]
	}
	s.done = f.End == nil || !kv.Below(f.End, s.Merge.End)
	kept := *f
	if kept.End == nil {
		kept.End = s.limit
	}
	if n := len(kept.Seqs); n > 0 && s.stripe(kept.Seqs[n-1]) == 0 && !s.mayHide(kept.Start, kept.End) {
		kept.Seqs = kept.Seqs[:n-1]
	}
	if len(kept.Seqs) == 0 || !kv.Below(kept.Start, kept.End) {
		return nil
	}
	return s.out.AddFragment(kept)
}

// newest returns the newest range delete, not above seq, over the start of the
// fragment, and ends the fragment where that may change.
func (s *sweep) newest(seq uint64) (newest uint64, _ error) {
	f := &s.Fragment
	for _, ranges := range s.Spans {
		c, err := ranges.Cover(f.Start, seq)
		if err != nil {
			return 0, err
		}
		if newest = max(newest, c.Seq); c.Until != nil && kv.Below(c.Until, f.End) {
			f.End = bytes.Clone(c.Until)
		}
	}
	return newest, nil
}

// hides reports whether a version of the current key has a newer range delete
// in its stripe.
func (s *sweep) hides(seq uint64, stripe int) bool {
	if s == nil {
		return false
	}
	for _, deleted := range s.Seqs {
		if deleted > seq && s.stripe(deleted) == stripe {
			return true
		}
	}
	return false
}
