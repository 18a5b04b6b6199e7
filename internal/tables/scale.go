package tables

import (
	"math/rand/v2"

	"github.com/varve/varve/bloom"
	"github.com/varve/varve/compaction"
	"github.com/varve/varve/internal/values"
	"github.com/varve/varve/kv"
	"github.com/varve/varve/manifest"
	"github.com/varve/varve/sstable"
)

// A Scale estimates the disk space that new entries and range deletes hide in
// older tables, for one goroutine. Counting entries would not do: a few deletes
// may hide most of the bytes. What cannot be read weighs nothing, and so does
// everything on the nil Scale.
type Scale struct {
	cache *sstable.Cache
	older func(use func([]Run))
	// The store with the keys so far, and the most that one of its entries weighs.
	bytes, largest int64
	skip, stride   int64 // the next key to look up is after so many, and stands for so many
	lookup         sstable.Lookup
	cursor         Cursor
}

// NewScale returns a scale for a store like v. It reaches the older tables
// through a function, so as not to keep them alive in between.
func (set *Set) NewScale(v *manifest.Version, older func(use func([]Run))) *Scale {
	return &Scale{cache: set.cache, older: older, bytes: v.Weight(), largest: LargestEntry(v), stride: 1}
}

// LargestEntry returns about the most disk space that one of v's entries takes.
func LargestEntry(v *manifest.Version) int64 {
	largest := int64(values.MinBytes)
	for _, t := range v.Tables {
		largest = max(largest, t.LargestValue)
	}
	return largest
}

// Weigh returns the bytes that all that source gives would hide.
func (s *Scale) Weigh(source func(compaction.Sink) error) int64 {
	w := weigher{Scale: s}
	_ = source(&w) // it is an estimate
	return w.HiddenBytes
}

type weigher struct {
	*Scale
	manifest.Garbage
}

func (w *weigher) Add(e *kv.Entry, newKey bool) error {
	if newKey {
		w.sample(e.Key, &w.Garbage)
	}
	return nil
}

func (w *weigher) AddFragment(f kv.Fragment) error {
	w.weighRange(f.Start, f.End, &w.Garbage)
	return nil
}

func (s *Scale) sample(key []byte, g *manifest.Garbage) {
	if s == nil {
		return
	}
	if s.skip--; s.skip < 0 {
		s.weighKey(key, g)
		// No sample may stand for more than a small share of the store.
		const keyBytes, share, maxStride = 64, 256, 256
		s.bytes += keyBytes * s.stride
		s.stride = min(max(s.bytes/share/s.largest, 1), maxStride)
		s.skip = rand.Int64N(2*s.stride - 1)
	}
}

func (s *Scale) weighKey(key []byte, g *manifest.Garbage) {
	s.older(func(runs []Run) {
		s.lookup.Begin(s.cache, key, bloom.Sum(key), kv.MaxSeq)
		defer s.lookup.End()
		if e, t, _ := Find(runs, &s.lookup, key); e != nil {
			t.weigh(e, s.stride, g)
		}
	})
}

func (t *Table) weigh(e *kv.Entry, times int64, g *manifest.Garbage) {
	if !e.Kind.HasValue() {
		return
	}
	g.HiddenBytes += times * int64(len(e.Key)+len(e.Value)+entryBytes) * t.Size / (t.RawBytes + entryBytes*t.Entries)
	if e.Kind.IsPointer() {
		g.HiddenBytes += times * values.PointerOf(e).Stored
	}
}

func (s *Scale) weighRange(start, end []byte, g *manifest.Garbage) {
	if s == nil {
		return
	}
	s.older(func(runs []Run) {
		for _, run := range runs {
			run = run.Within(start, end)
			for i, t := range run.Tables {
				from, to, _ := t.shares(start, end)
				if share := to - from; share == 1 || len(t.Values) == 0 {
					g.HiddenBytes += int64(share * float64(t.Weight()))
					continue
				}
				// Values apart may lie very unevenly among the keys.
				s.cursor.Reset(run.One(i), kv.MaxSeq)
				for e := s.cursor.SeekGE(start); e != nil && kv.Below(e.Key, end); e = s.cursor.Next() {
					t.weigh(e, 1, g)
				}
			}
		}
	})
}
