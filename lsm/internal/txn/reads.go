package txn

import (
	"bytes"
	"slices"
	"sort"

	"github.com/varve/varve/bloom"
	"github.com/varve/varve/internal/base/spans"
	"github.com/varve/varve/internal/format/batch"
	"github.com/varve/varve/internal/wire"
	"github.com/varve/varve/kv"
	"github.com/varve/varve/lsm/internal/tablecache"
	"github.com/varve/varve/memtable"
	"github.com/varve/varve/sstable"
)

// Reads are a transaction's read set: the keys and ranges that it has read from the store.
// The zero Reads are empty.
//
// They can always be checked against the store itself, so the store need not remember
// commits for the sake of a transaction, and one that is left open costs it no memory.
type Reads struct {
	keys      [][]byte
	stretches []*Stretch
	expires   bool  // some key that was found has an expiry
	expiry    int64 // the earliest of those
}

// A Stretch is the range [start, end) that an iterator has passed since a seek. A write
// anywhere in it is a conflict, even to a key that was absent, which rules out phantoms.
type Stretch struct {
	start, end []byte // a nil end is unbounded
	atEnd      bool   // it starts after all keys, and so is empty
}

// Key notes a read of a key.
func (r *Reads) Key(key []byte) {
	// Duplicates are dropped before a long list grows, so that reading the same keys again
	// and again takes bounded memory. The room that is then made keeps the sorts rare.
	const minKeysToSort = 1024
	if n := len(r.keys); n == cap(r.keys) && n >= minKeysToSort {
		r.sortKeys()
		r.keys = slices.Grow(r.keys, len(r.keys))
	}
	r.keys = append(r.keys, bytes.Clone(key))
}

func (r *Reads) sortKeys() {
	slices.SortFunc(r.keys, bytes.Compare)
	r.keys = slices.CompactFunc(r.keys, bytes.Equal)
}

// Found notes the expiry of a key that was present.
func (r *Reads) Found(expiry int64) {
	if expiry != kv.Never && (!r.expires || expiry < r.expiry) {
		r.expires = true
		r.expiry = expiry
	}
}

// Expired reports whether a key that was present has expired since.
func (r *Reads) Expired(now func() int64) bool { return r.expires && now() >= r.expiry }

// Seek starts an empty stretch at a key or, given nil, after all keys.
func (r *Reads) Seek(key []byte) *Stretch {
	s := &Stretch{start: bytes.Clone(key), end: bytes.Clone(key), atEnd: key == nil}
	r.stretches = append(r.stretches, s)
	return s
}

// Down extends s to start at key.
func (s *Stretch) Down(key []byte) {
	if s.atEnd || bytes.Compare(key, s.start) < 0 {
		s.start = append(s.start[:0], key...)
		s.atEnd = false
	}
}

// Through extends s to take in key.
func (s *Stretch) Through(key []byte) {
	if !kv.Below(key, s.end) {
		s.end = append(append(s.end[:0], key...), 0)
	}
}

// Up extends s to the end of the iterator's range, which is nil for none.
func (s *Stretch) Up(end []byte) { s.end = bytes.Clone(end) }

// Seal sorts the keys, and joins the stretches into sorted, disjoint ones, so that the
// checks can search both. Nothing may be noted afterwards.
func (r *Reads) Seal() {
	r.sortKeys()
	all := slices.DeleteFunc(r.stretches, func(s *Stretch) bool { return s.atEnd || !kv.Below(s.start, s.end) })
	slices.SortFunc(all, func(a, b *Stretch) int { return bytes.Compare(a.start, b.start) })
	r.stretches = all[:min(len(all), 1)]
	for _, s := range all[len(r.stretches):] {
		last := r.stretches[len(r.stretches)-1]
		if !kv.Below(s.start, last.end) {
			r.stretches = append(r.stretches, s)
		} else if last.end != nil && kv.Below(last.end, s.end) {
			last.end = s.end
		}
	}
}

// Empty reports whether nothing was read.
func (r *Reads) Empty() bool { return len(r.keys)+len(r.stretches) == 0 }

// Keys returns how many single keys were read.
func (r *Reads) Keys() int { return len(r.keys) }

// Scanned reports whether a range was read.
func (r *Reads) Scanned() bool { return len(r.stretches) > 0 }

// WrittenBy reports whether b writes anything that was read.
func (r *Reads) WrittenBy(b *batch.Batch) bool {
	var e kv.Entry
	for d := (wire.Decoder{Rest: b.Data}); len(d.Rest) > 0; {
		batch.Next(&d, &e)
		// Only the first key and the first stretch that are not wholly before the write need
		// a test. Each conflicts if the write reaches its start.
		reaches := func(start []byte) bool {
			if e.Kind == kv.DeleteRange {
				return kv.Below(start, e.Span().End)
			}
			return bytes.Compare(start, e.Key) <= 0
		}
		if i, _ := slices.BinarySearchFunc(r.keys, e.Key, bytes.Compare); i < len(r.keys) && reaches(r.keys[i]) {
			return true
		}
		i := sort.Search(len(r.stretches), func(i int) bool { return kv.Below(e.Key, r.stretches[i].end) })
		if i < len(r.stretches) && reaches(r.stretches[i].start) {
			return true
		}
	}
	return false
}

// WrittenInMemtable reports whether mem has a write above seq to anything that
// was read.
func (r *Reads) WrittenInMemtable(mem *memtable.Table, seq uint64) bool {
	ranges := mem.Spans()
	for _, key := range r.keys {
		var e kv.Entry
		if mem.Get(key, bloom.Sum(key), kv.MaxSeq, &e) && e.Seq > seq {
			return true
		}
		if ranges != nil {
			if c, _ := ranges.Cover(key, kv.MaxSeq); c.Seq > seq {
				return true
			}
		}
	}
	return slices.ContainsFunc(r.stretches, func(s *Stretch) bool {
		var c memtable.Cursor
		c.Reset(mem, kv.MaxSeq)
		written, _ := s.writtenIn(&c, ranges, seq) // Reading a memtable cannot fail.
		return written
	})
}

// WrittenInTables is WrittenInMemtable for tables. It reads only those that are
// newer than seq.
func (r *Reads) WrittenInTables(runs []tablecache.Run, cache *sstable.Cache, seq uint64) (bool, error) {
	var l sstable.Lookup
	for _, key := range r.keys {
		l.Begin(cache, key, bloom.Sum(key), kv.MaxSeq)
		written, err := tablecache.WrittenSince(runs, &l, key, seq)
		l.End()
		if written || err != nil {
			return written, err
		}
	}
	var c tablecache.Cursor
	var ranges tablecache.Ranges
	for _, s := range r.stretches {
		for _, run := range runs {
			run = run.Within(s.start, s.end)
			for i, t := range run.Run {
				if t.MaxSeq <= seq {
					continue
				}
				c.Reset(run.One(i), kv.MaxSeq)
				if written, err := s.writtenIn(&c, ranges.Reset(run.One(i)), seq); written || err != nil {
					return written, err
				}
			}
		}
	}
	return false, nil
}

// writtenIn reports whether c has an entry in s that is above seq, or ranges has such a
// range delete. ranges may be nil.
func (s *Stretch) writtenIn(c kv.Cursor, ranges kv.Coverer, seq uint64) (written bool, err error) {
	for e := c.SeekGE(s.start); e != nil && kv.Below(e.Key, s.end); e = c.Next() {
		if e.Seq > seq {
			return true, nil
		}
	}
	if c.Err() != nil || ranges == nil {
		return false, c.Err()
	}
	err = spans.Walk(ranges, s.start, s.end, kv.MaxSeq, func(c kv.Cover) bool {
		written = c.Seq > seq
		return !written
	})
	return written, err
}
