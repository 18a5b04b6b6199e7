package spans

import (
	"bytes"

	"github.com/varve/varve/kv"
)

// A Mask tells which entries of a merge are hidden by range deletes. The merge's
// children are ordered newest first, so a child's range delete hides whatever later
// children have in its range, and that child's own older entries.
//
// The Mask remembers each child's last answer, so between two bounds an entry costs two
// comparisons for each child that has range deletes.
type Mask struct{ sources []source }

// A source is the range deletes of one child.
type source struct {
	kv.Coverer
	child int
	seq   uint64
	last  kv.Cover
	asked bool // last is valid
}

// Reset empties the mask.
func (m *Mask) Reset() {
	clear(m.sources)
	m.sources = m.sources[:0]
}

// Add records the range deletes of a child that reads at seq. c is nil if it has none.
// Children must be added in order.
func (m *Mask) Add(child int, c kv.Coverer, seq uint64) {
	if c != nil {
		m.sources = append(m.sources, source{Coverer: c, child: child, seq: seq})
	}
}

// Empty reports whether no child has range deletes.
func (m *Mask) Empty() bool { return len(m.sources) == 0 }

// Hider returns a span that hides an entry of a child, or nil, and the child that
// the span comes from. The span is valid until the next call.
func (m *Mask) Hider(e *kv.Entry, child int) (_ *kv.Span, from int, err error) {
	for i := 0; i < len(m.sources) && m.sources[i].child <= child; i++ {
		s := &m.sources[i]
		// The last answer holds only for keys strictly between its Since and Until.
		if !s.asked || !kv.Below(e.Key, s.last.Until) || bytes.Compare(e.Key, s.last.Since) <= 0 {
			s.last, err = s.Cover(e.Key, s.seq)
			s.asked = err == nil
			if err != nil {
				return nil, 0, err
			}
		}
		if s.last.Seq > e.Seq || s.last.Seq > 0 && s.child < child {
			return &s.last.Span, s.child, nil
		}
	}
	return nil, 0, nil
}

// Walk calls fn with the covers of the keys in [start, end), in order, until it
// returns false. A nil end is unbounded.
func Walk(c kv.Coverer, start, end []byte, seq uint64, fn func(kv.Cover) bool) error {
	for key := bytes.Clone(start); kv.Below(key, end); {
		cover, err := c.Cover(key, seq)
		if err != nil || !fn(cover) || cover.Until == nil {
			return err
		}
		key = append(key[:0], cover.Until...)
	}
	return nil
}
