package txn

import (
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/varve/varve/compaction"
	"github.com/varve/varve/internal/format/batch"
	"github.com/varve/varve/internal/format/catalog"
	"github.com/varve/varve/internal/testkit/seeds"
	"github.com/varve/varve/internal/testkit/simfs"
	"github.com/varve/varve/kv"
	"github.com/varve/varve/lsm/internal/runwriter"
	"github.com/varve/varve/lsm/internal/tablecache"
	"github.com/varve/varve/manifest"
	"github.com/varve/varve/memtable"
)

// randomReads returns sealed reads, and the keys that they take in.
func randomReads(rng *rand.Rand) (r *Reads, read []string) {
	r = new(Reads)
	for range rng.IntN(5) {
		at := rng.IntN(len(keys) + 1)
		if key := bound(at); key != nil && rng.IntN(3) == 0 {
			r.Key(key)
			clear(key)
			read = append(read, keys[at])
			continue
		}
		s, start, end := r.Seek(bound(at)), at, at
		for range rng.IntN(4) {
			to := min(max(at+rng.IntN(5)-2, 0), len(keys)-1)
			key := bound(to)
			if to < at {
				s.Down(key)
				start = min(start, to)
			} else if at < len(keys) {
				s.Through(key)
				end = max(end, to+1)
			}
			clear(key)
		}
		if rng.IntN(4) == 0 {
			end = min(end+rng.IntN(3), len(keys))
			s.Up(bound(end))
		}
		read = append(read, keys[start:end]...)
	}
	r.Seal()
	return r, read
}

// flush writes tables of a few keys each, as for a snapshot at seq.
func flush(t *testing.T, mem *memtable.Table, seq uint64) (*tablecache.Set, []tablecache.Run) {
	c := catalog.New(catalog.Dir{FS: simfs.New(), Path: "."}, new(manifest.Version))
	m := compaction.Merge{Snapshots: []uint64{seq}}
	m.AddMemtable(mem, kv.AllVersions)
	written, err := runwriter.Output{Catalog: c, TableBytes: 1 << 20, TableKeys: 3}.Write(m.Run)
	require.NoError(t, err)
	set, err := tablecache.NewSet(c, tablecache.Limits{OpenFiles: 100, RootBytes: 1 << 20})
	require.NoError(t, err)
	t.Cleanup(set.Close)
	return set, set.Acquire(written.Run)
}

func TestConflictIsExactlyALaterWriteToWhatWasRead(t *testing.T) {
	seeds.Each(t, 150, func(t *testing.T, rng *rand.Rand) {
		var earlier, later batch.Batch
		for range rng.IntN(20) {
			addRandomWrite(rng, &earlier)
		}
		var written []string
		for range rng.IntN(4) {
			_, reached := addRandomWrite(rng, &later)
			written = append(written, reached...)
		}
		mem, err := memtable.New(memtable.Options{Reserve: memtable.Load{Entries: 30, Bytes: 1000}})
		require.NoError(t, err)
		defer mem.Free()
		seq := uint64(earlier.Entries)
		earlier.Apply(mem, 1)
		later.Apply(mem, seq+1)
		set, runs := flush(t, mem, seq)

		for range 40 {
			r, read := randomReads(rng)
			want := slices.ContainsFunc(read, func(key string) bool { return slices.Contains(written, key) })
			inTables, err := r.WrittenInTables(runs, set.Cache(), seq)
			require.NoError(t, err)
			require.Equal(t, []bool{want, want, want}, []bool{r.WrittenBy(&later), r.WrittenInMemtable(mem, seq), inTables},
				"read %q, written %q", read, written)
			require.Equal(t, len(read) == 0, r.Empty())
		}
	})
}

func TestReadingTheSameKeysAgainTakesNoMoreMemory(t *testing.T) {
	var r Reads
	for i := range 20_000 {
		r.Key(bound(i % len(keys)))
	}
	require.Less(t, cap(r.keys), 2048)
	r.Seal()
	require.Len(t, r.keys, len(keys))
}

func TestReadsExpireWithTheEarliestKeyFound(t *testing.T) {
	var r Reads
	expired := func(now int64) bool { return r.Expired(func() int64 { return now }) }
	r.Found(kv.Never)
	require.False(t, expired(kv.Never))
	for _, at := range []int64{30, 20, 40, kv.Never} {
		r.Found(at)
	}
	require.False(t, expired(19))
	require.True(t, expired(20))
}
