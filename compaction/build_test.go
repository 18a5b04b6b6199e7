package compaction

import (
	"bytes"
	"cmp"
	"fmt"
	"maps"
	"slices"
	"sort"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/varve/varve/kv"
	"github.com/varve/varve/manifest"
)

func entry(key string, seq uint64, deleted bool) kv.Entry {
	if deleted {
		return kv.Entry{Key: []byte(key), Seq: seq, Kind: kv.Delete}
	}
	return kv.Entry{Key: []byte(key), Value: fmt.Append(nil, "value ", seq), Seq: seq, Kind: kv.Put}
}

func sorted(entries []kv.Entry) []kv.Entry {
	return slices.SortedFunc(slices.Values(entries), func(a, b kv.Entry) int {
		return cmp.Or(bytes.Compare(a.Key, b.Key), cmp.Compare(b.Seq, a.Seq))
	})
}

func search(entries []kv.Entry, key []byte) int {
	return sort.Search(len(entries), func(i int) bool { return bytes.Compare(entries[i].Key, key) >= 0 })
}

// lookUp returns the version of key that a reader at seq finds, or nil.
func lookUp(entries []kv.Entry, key []byte, seq uint64) *kv.Entry {
	for i := search(entries, key); i < len(entries) && bytes.Equal(entries[i].Key, key); i++ {
		if entries[i].Seq <= seq {
			return &entries[i]
		}
	}
	return nil
}

// A sketch describes a table. Its zero fields get ordinary values.
type sketch struct {
	level            int
	from, to         string
	size, entries    int64
	deletes, repeats int64 // of the entries; a repeat is an older version
	minSeq, maxSeq   uint64
	spans, hidden    int64 // range deletes, and the bytes of older tables that it hides
	expiring         []manifest.Expiry
	values           []manifest.ValueFile
}

func (s sketch) table(number uint64) *manifest.Table {
	entries, size := cmp.Or(s.entries, s.size, 1000), cmp.Or(s.size, 1000)
	return &manifest.Table{
		File:    manifest.File{Number: number, ID: number, Size: size},
		Garbage: manifest.Garbage{DeadBytes: size * min(s.deletes+s.repeats, entries) / entries, HiddenBytes: s.hidden, Expiring: s.expiring},
		Values:  s.values,
		Properties: kv.Properties{
			Smallest: []byte(s.from), Largest: []byte(s.to), MinSeq: cmp.Or(s.minSeq, 1), MaxSeq: cmp.Or(s.maxSeq, 100),
			Entries: entries, Keys: entries - s.repeats, Deletes: s.deletes, Spans: s.spans,
		},
	}
}

// version numbers its tables from 1.
func version(t *testing.T, sketches ...sketch) *manifest.Version {
	v := new(manifest.Version)
	for i, s := range sketches {
		var err error
		v, err = v.Apply(manifest.Edit{Level: s.level, Tables: []*manifest.Table{s.table(uint64(i + 1))}})
		require.NoError(t, err)
	}
	return v
}

func numbers(tables []*manifest.Table) (list []uint64) {
	for _, t := range tables {
		list = append(list, t.Number)
	}
	return list
}

func describe(job *Job) string {
	switch {
	case job == nil:
		return "nothing"
	case len(job.Evacuate) > 0 && !job.Move:
		return fmt.Sprint(describe(&Job{Upper: job.Upper, Lower: job.Lower, To: job.To}), ", emptying ", slices.Sorted(maps.Keys(job.Evacuate)))
	case job.Move:
		return fmt.Sprintf("move %v to %d", numbers(job.Upper), job.To)
	}
	return strings.ReplaceAll(fmt.Sprintf("merge %v %v to %d", numbers(job.Upper), numbers(job.Lower), job.To), "[] ", "")
}

// A sliceCursor moves only forward, and like a table's cursor reuses its key.
type sliceCursor struct {
	kv.Cursor
	entries []kv.Entry
	failure error // what lies after the entries
	at      int
	entry   kv.Entry
}

func (c *sliceCursor) SeekGE(key []byte) *kv.Entry {
	c.at = search(c.entries, key) - 1
	return c.Next()
}

func (c *sliceCursor) Next() *kv.Entry {
	if c.at++; c.at == len(c.entries) {
		return nil
	}
	key := append(c.entry.Key[:0], c.entries[c.at].Key...)
	c.entry = c.entries[c.at]
	c.entry.Key = key
	return &c.entry
}

func (c *sliceCursor) Err() error {
	if c.at == len(c.entries) {
		return c.failure
	}
	return nil
}

// An output is a Sink that keeps copies, and refuses what comes out of order.
type output struct {
	entries   []kv.Entry
	fragments []kv.Fragment
	failure   error // its answer to everything
}

func (o *output) Add(e *kv.Entry, newKey bool) error {
	if n := len(o.entries); newKey != (n == 0 || !bytes.Equal(o.entries[n-1].Key, e.Key)) {
		return fmt.Errorf("newKey is %t for %v", newKey, e)
	}
	if n := len(o.fragments); n > 0 && bytes.Compare(e.Key, o.fragments[n-1].Start) < 0 {
		return fmt.Errorf("%v comes after a later fragment", e)
	}
	o.entries = append(o.entries, *e)
	o.entries[len(o.entries)-1].Key = append([]byte{}, e.Key...)
	return o.failure
}

func (o *output) AddFragment(f kv.Fragment) error {
	if n := len(o.entries); n > 0 && bytes.Compare(f.Start, o.entries[n-1].Key) <= 0 {
		return fmt.Errorf("%v comes after an entry that it reaches", f)
	}
	if n := len(o.fragments); bytes.Compare(f.Start, f.End) >= 0 || n > 0 && bytes.Compare(f.Start, o.fragments[n-1].End) < 0 {
		return fmt.Errorf("%v is empty or out of order", f)
	}
	o.fragments = append(o.fragments, kv.Fragment{Start: bytes.Clone(f.Start), End: bytes.Clone(f.End), Seqs: slices.Clone(f.Seqs)})
	return o.failure
}

func collect(t *testing.T, m Merge) (out output) {
	require.NoError(t, m.Run(&out))
	return out
}
