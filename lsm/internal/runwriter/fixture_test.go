package runwriter

import (
	"fmt"
	"math/rand/v2"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/varve/varve/compaction"
	"github.com/varve/varve/internal/format/catalog"
	"github.com/varve/varve/internal/format/values"
	"github.com/varve/varve/internal/testkit/simfs"
	"github.com/varve/varve/kv"
	"github.com/varve/varve/lsm/internal/tablecache"
	"github.com/varve/varve/manifest"
)

// A fixture is an Output on an empty disk, with limits that no test reaches until it lowers
// them, and a table cache to read the results with.
type fixture struct {
	Output
	t      *testing.T
	disk   *simfs.FS
	tables *tablecache.Set
}

func newFixture(t *testing.T) *fixture {
	disk := simfs.New()
	c := catalog.New(catalog.Dir{FS: disk, Path: "."}, new(manifest.Version))
	tables, err := tablecache.NewSet(c, tablecache.Limits{CacheBytes: 1 << 20, RootBytes: 1 << 20, OpenFiles: 100})
	require.NoError(t, err)
	t.Cleanup(tables.Close)
	out := Output{Catalog: c, TableBytes: 1 << 30, TableKeys: 1 << 20, ValueFileBytes: 1 << 30, Values: tables.ValueFile}
	return &fixture{Output: out, t: t, disk: disk, tables: tables}
}

func key(i int) []byte { return fmt.Appendf(nil, "key%05d", i) }

// put returns an entry whose value does not compress, and is different for each key and seq.
func put(i int, seq uint64, valueBytes int) kv.Entry {
	rng := rand.New(rand.NewPCG(uint64(i), seq))
	value := make([]byte, valueBytes)
	for j := range value {
		value[j] = byte(rng.Uint32())
	}
	return kv.Entry{Key: key(i), Value: value, Seq: seq, Kind: kv.Put}
}

// puts returns one version of each of the first n keys.
func puts(n int, seq uint64, valueBytes int) (entries []kv.Entry) {
	for i := range n {
		entries = append(entries, put(i, seq, valueBytes))
	}
	return entries
}

// source gives a sink the entries and the fragments, in the order that a merge would.
func source(entries []kv.Entry, fragments ...kv.Fragment) func(compaction.Sink) error {
	return func(out compaction.Sink) error {
		rest := fragments
		addFragmentsBefore := func(end []byte) error {
			for ; len(rest) > 0 && kv.Below(rest[0].Start, end); rest = rest[1:] {
				if err := out.AddFragment(rest[0]); err != nil {
					return err
				}
			}
			return nil
		}
		for i, e := range entries {
			if err := addFragmentsBefore(kv.After(e.Key)); err != nil {
				return err
			}
			if err := out.Add(&e, i == 0 || string(entries[i-1].Key) != string(e.Key)); err != nil {
				return err
			}
		}
		return addFragmentsBefore(nil)
	}
}

// hold checks that the tables form a run, and makes them readable.
func (f *fixture) hold(w Written, err error) []tablecache.Run {
	f.t.Helper()
	require.NoError(f.t, err)
	for i := 1; i < len(w.Run); i++ {
		require.Less(f.t, string(w.Run[i-1].Largest), string(w.Run[i].Smallest), "two tables overlap")
	}
	return f.tables.Acquire(w.Run)
}

// mergeOf returns merges of runs. The snapshot keeps range deletes from being dropped.
func mergeOf(runs []tablecache.Run) func() compaction.Merge {
	return func() compaction.Merge {
		return compaction.Merge{Inputs: tablecache.Cursors(runs), Spans: tablecache.Coverers(runs), Snapshots: []uint64{0}}
	}
}

// read returns the entries of a run as they were before their values were separated.
func (f *fixture) read(runs []tablecache.Run) (entries []kv.Entry) {
	c := tablecache.Cursors(runs)[0]
	for e := c.SeekGE(nil); e != nil; e = c.Next() {
		copied := kv.Entry{Key: append([]byte{}, e.Key...), Value: append([]byte{}, e.Value...), Seq: e.Seq, Kind: e.Kind}
		if e.Kind.IsPointer() {
			copied.Kind = kv.Put
			copied.Value = nil
			if e.Kind.Expires() {
				copied.Kind = kv.ExpiringPut
				copied.Value = kv.AppendExpiry(nil, e.Expiry())
			}
			var err error
			copied.Value, err = f.tables.AppendValue(copied.Value, new(values.Reader), e)
			require.NoError(f.t, err)
		}
		entries = append(entries, copied)
	}
	require.NoError(f.t, c.Err())
	return entries
}

// deletedAt returns the newest range delete over key that a reader at seq sees, or zero.
func (f *fixture) deletedAt(runs []tablecache.Run, key []byte, seq uint64) uint64 {
	c, err := tablecache.Coverers(runs)[0].Cover(key, seq)
	require.NoError(f.t, err)
	return c.Seq
}

func (f *fixture) files() []string {
	names, err := f.disk.List(".")
	require.NoError(f.t, err)
	return names
}

func keysPerTable(runs []tablecache.Run) (counts []int64) {
	for _, t := range runs[0].Run {
		counts = append(counts, t.Keys)
	}
	return counts
}
