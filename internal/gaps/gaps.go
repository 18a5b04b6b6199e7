// Package gaps remembers stretches of keys in which a scan found only dead
// entries, so that the next need not walk over them. Without it a queue would
// pass all its earlier pops to reach its head.
//
// Readers propose gaps. The store's writer adopts them, less what has been put
// since, and cuts them wherever it puts a key later.
package gaps

import (
	"bytes"
	"math/rand/v2"
	"slices"
	"sort"
	"sync/atomic"

	"github.com/varve/varve/internal/batch"
	"github.com/varve/varve/internal/wire"
	"github.com/varve/varve/kv"
	"github.com/varve/varve/memtable"
)

const (
	maxGaps     = 1024
	maxKeyBytes = 1 << 10
	// After this many cuts with no new gap, keeping them costs more than it saves.
	maxCuts = 256
)

// A Gap is a stretch, [Start, End), with no live key from the time Now on.
type Gap struct {
	Start, End []byte
	Now        int64
	idle       atomic.Bool
}

// A Set is disjoint gaps, in order. It never changes. The nil Set is empty.
type Set struct {
	since uint64
	gaps  []*Gap
}

// Holds reports whether s is true at seq, which was read before s was.
func (s *Set) Holds(seq uint64) bool { return s == nil || s.since <= seq }

// search returns the index of the first gap that ends after key, and whether
// key is in it.
func (s *Set) search(key []byte) (int, bool) {
	if s == nil {
		return 0, false
	}
	i := sort.Search(len(s.gaps), func(i int) bool { return bytes.Compare(key, s.gaps[i].End) < 0 })
	return i, i < len(s.gaps) && bytes.Compare(s.gaps[i].Start, key) <= 0
}

// Find returns the gap that key is in at a time, or nil.
func (s *Set) Find(key []byte, now int64) *Gap {
	i, in := s.search(key)
	if !in || now < s.gaps[i].Now {
		return nil
	}
	if g := s.gaps[i]; g.idle.Load() {
		g.idle.Store(false)
	}
	return s.gaps[i]
}

// A Keeper keeps a store's gaps. Current and Propose are for anyone, and the
// other methods for the writer.
type Keeper struct {
	current  atomic.Pointer[Set]
	proposed atomic.Pointer[proposal]
	cuts     int
}

type proposal struct {
	Gap
	seq uint64
}

// Current returns the gaps.
func (k *Keeper) Current() *Set { return k.current.Load() }

// Propose copies in a gap that a reader found at seq. It replaces one that has
// not been adopted yet.
func (k *Keeper) Propose(start, end []byte, now int64, seq uint64) {
	if bytes.Compare(start, end) < 0 && max(len(start), len(end)) <= maxKeyBytes {
		k.proposed.Store(&proposal{Gap{Start: bytes.Clone(start), End: bytes.Clone(end), Now: now}, seq})
	}
}

// Proposed reports whether there is anything to Adopt.
func (k *Keeper) Proposed() bool { return k.proposed.Load() != nil }

// Adopt takes up the proposal. The store is at seq, and mems hold all its writes
// above flushedSeq.
func (k *Keeper) Adopt(mems []*memtable.Table, flushedSeq, seq uint64) {
	p, old := k.proposed.Swap(nil), k.Current()
	if p == nil || p.seq < flushedSeq {
		return
	}
	for i := 0; i < len(mems) && p.seq < seq; i++ {
		p.endAtNewKey(mems[i], old)
	}
	if bytes.Compare(p.Start, p.End) >= 0 {
		return
	}
	var gaps []*Gap
	if old != nil {
		gaps = old.gaps
	}
	low := sort.Search(len(gaps), func(i int) bool { return bytes.Compare(gaps[i].End, p.Start) >= 0 })
	high := sort.Search(len(gaps), func(i int) bool { return bytes.Compare(gaps[i].Start, p.End) > 0 })
	for _, g := range gaps[low:high] {
		if bytes.Compare(g.Start, p.Start) < 0 {
			p.Start = g.Start
		}
		if bytes.Compare(g.End, p.End) > 0 {
			p.End = g.End
		}
		p.Now = max(p.Now, g.Now)
	}
	k.cuts = 0
	k.publish(seq, slices.Concat(gaps[:low], []*Gap{&p.Gap}, gaps[high:]))
}

// endAtNewKey ends p at the first key that mem has been given since.
func (p *proposal) endAtNewKey(mem *memtable.Table, known *Set) {
	var c memtable.Cursor
	c.Reset(mem, kv.MaxSeq)
	for e := c.SeekGE(p.Start); e != nil && bytes.Compare(e.Key, p.End) < 0; {
		if e.Seq > p.seq && e.Kind.HasValue() {
			p.End = bytes.Clone(e.Key)
		} else if i, in := known.search(e.Key); in {
			e = c.SeekGE(known.gaps[i].End)
		} else {
			e = c.Next()
		}
	}
}

func (k *Keeper) publish(since uint64, gaps []*Gap) {
	if len(gaps) > maxGaps {
		i := rand.IntN(len(gaps))
		gaps = slices.Delete(gaps, i, i+1)
	}
	if len(gaps) == 0 {
		k.Clear()
		return
	}
	k.current.Store(&Set{since, gaps})
}

// Cut takes b's keys out of the gaps. It must come before b is visible.
func (k *Keeper) Cut(b *batch.Batch) {
	if !b.HasPuts {
		return
	}
	var e kv.Entry
	for d, s := (wire.Decoder{Rest: b.Data}), k.Current(); s != nil && len(d.Rest) > 0; s = k.Current() {
		batch.Next(&d, &e)
		if i, in := s.search(e.Key); in && e.Kind.HasValue() {
			k.cut(s, i, e.Key)
		}
	}
}

func (k *Keeper) cut(s *Set, i int, key []byte) {
	if k.cuts++; k.cuts > maxCuts || len(key) > maxKeyBytes {
		k.Clear()
		return
	}
	g, after := s.gaps[i], kv.After(key)
	parts := slices.DeleteFunc([]*Gap{{Start: g.Start, End: after[:len(key)], Now: g.Now}, {Start: after, End: g.End, Now: g.Now}},
		func(g *Gap) bool { return bytes.Compare(g.Start, g.End) >= 0 })
	k.publish(s.since, slices.Concat(s.gaps[:i], parts, s.gaps[i+1:]))
}

// Age drops the gaps that nobody has used since the last call: each put pays a
// little for those that are kept.
func (k *Keeper) Age() {
	if s := k.Current(); s != nil {
		k.publish(s.since, slices.DeleteFunc(slices.Clone(s.gaps), func(g *Gap) bool { return g.idle.Swap(true) }))
	}
}

// Clear drops all the gaps.
func (k *Keeper) Clear() { k.current.Store(nil) }
