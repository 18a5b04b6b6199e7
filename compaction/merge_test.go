package compaction

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/varve/varve/internal/testkit/seeds"
	"github.com/varve/varve/kv"
	"github.com/varve/varve/manifest"
)

// survivors is Merge the slow way: it asks each reader what it sees.
func survivors(m Merge, all []kv.Entry) (kept []kv.Entry) {
	readers := append(slices.Clone(m.Snapshots), kv.MaxSeq)
	for _, e := range all {
		key := string(e.Key)
		inRange := key >= string(m.Start) && (m.End == nil || key < string(m.End))
		seen := slices.ContainsFunc(readers, func(seq uint64) bool {
			found := lookUp(all, e.Key, seq)
			return found != nil && found.Seq == e.Seq
		})
		covers := slices.ContainsFunc(slices.Concat(m.Older...), func(t *manifest.Table) bool {
			return string(t.Smallest) <= key && key <= string(t.Largest)
		})
		needless := e.Kind == kv.Delete && e.Seq <= readers[0] && !covers
		if inRange && seen && !needless {
			kept = append(kept, e)
		}
	}
	return kept
}

func TestAMergeKeepsExactlyWhatSomeReaderNeeds(t *testing.T) {
	seeds.Each(t, 200, func(t *testing.T, rng *rand.Rand) {
		keys := []string{"", "a", "a\x00", "b", "c", "d", "e", "f"}
		key := func() string { return keys[rng.IntN(len(keys))] }
		var m Merge
		var all []kv.Entry
		inputs := make([][]kv.Entry, 1+rng.IntN(4))
		for seq := range rng.Uint64N(60) {
			e, first := entry(key(), seq+1, rng.IntN(3) == 0), rng.IntN(len(inputs))
			all = append(all, e)
			for i := range inputs {
				if i == first || rng.IntN(10) == 0 { // an interrupted job leaves entries in two places
					inputs[i] = append(inputs[i], e)
				}
			}
		}
		for _, entries := range inputs {
			m.Inputs = append(m.Inputs, &sliceCursor{entries: sorted(entries)})
		}
		for range rng.IntN(4) {
			m.Snapshots = append(m.Snapshots, rng.Uint64N(60))
		}
		slices.Sort(m.Snapshots)
		for range rng.IntN(3) {
			m.Older = append(m.Older, manifest.Run{
				sketch{from: keys[rng.IntN(2)], to: keys[1+rng.IntN(2)]}.table(1),
				sketch{from: keys[4+rng.IntN(2)], to: keys[5+rng.IntN(2)]}.table(2),
			}[rng.IntN(2):])
		}
		if rng.IntN(3) == 0 {
			m.Start, m.End = []byte(key()), []byte(key())
		}
		require.Equal(t, survivors(m, sorted(all)), collect(t, m).entries)
	})
}

func manyEntries(deleted bool) (entries []kv.Entry) {
	for i := range 2000 {
		entries = append(entries, entry(fmt.Sprintf("%0100d", i), 1, deleted))
	}
	return entries
}

func TestAMergeReportsProgressEvenWhenItDropsEverything(t *testing.T) {
	const entryBytes = 100 + 8
	var entries int
	var bytes int64
	m := Merge{Inputs: []kv.Cursor{&sliceCursor{entries: manyEntries(true)}}, Progress: func(n int, size int64) error {
		entries, bytes = entries+n, bytes+size
		return nil
	}}
	require.Empty(t, collect(t, m).entries)
	require.Equal(t, int64(entries)*entryBytes, bytes)
	require.Equal(t, 2000*entryBytes/progressBytes, int(bytes/progressBytes))
}

func TestAMergeStopsAtTheFirstError(t *testing.T) {
	failure, entries := errors.New("failure"), manyEntries(false)
	whole := func() kv.Cursor { return &sliceCursor{entries: entries} }
	broken := func() kv.Cursor { return &sliceCursor{entries: entries[:5], failure: failure} }
	for name, c := range map[string]struct {
		merge       Merge
		emitErr     error
		mostEmitted int
	}{
		"from the only input": {merge: Merge{Inputs: []kv.Cursor{broken()}}, mostEmitted: 5},
		"from one of two":     {merge: Merge{Inputs: []kv.Cursor{whole(), broken()}}, mostEmitted: 5},
		"from emit":           {merge: Merge{Inputs: []kv.Cursor{whole()}}, emitErr: failure, mostEmitted: 1},
		"from Progress": {
			merge:       Merge{Inputs: []kv.Cursor{whole()}, Progress: func(int, int64) error { return failure }},
			mostEmitted: progressBytes / 100,
		},
	} {
		out := output{failure: c.emitErr}
		require.ErrorIs(t, c.merge.Run(&out), failure, name)
		require.LessOrEqual(t, len(out.entries), c.mostEmitted, name)
	}
}

func TestSettledRaisesOlderEntriesAndLeavesNewerOnes(t *testing.T) {
	input := []kv.Entry{entry("a", 12, false), entry("a", 4, false), entry("a", 2, false), entry("b", 3, true), entry("c", 9, false)}
	got := collect(t, Merge{Inputs: []kv.Cursor{&sliceCursor{entries: input}}, Snapshots: []uint64{10}, Settled: 8}).entries
	raised := entry("a", 4, false)
	raised.Seq = 8
	require.Equal(t, []kv.Entry{entry("a", 12, false), raised, entry("c", 9, false)}, got)
}

func TestATombstoneNewerThanASnapshotIsKeptOnlyForAReason(t *testing.T) {
	tombstone, older := entry("a", 7, true), entry("a", 3, false)
	below := []manifest.Run{{sketch{from: "a", to: "b"}.table(1)}}
	for name, c := range map[string]struct {
		merge       Merge
		input, want []kv.Entry
	}{
		"it hides nothing":           {Merge{Untraced: 7}, []kv.Entry{tombstone}, nil},
		"a transaction is older":     {Merge{Untraced: 6}, []kv.Entry{tombstone}, []kv.Entry{tombstone}},
		"a deeper level may have it": {Merge{Untraced: 7, Older: below}, []kv.Entry{tombstone}, []kv.Entry{tombstone}},
		"an older version survives":  {Merge{Untraced: 7}, []kv.Entry{tombstone, older}, []kv.Entry{tombstone, older}},
	} {
		c.merge.Snapshots = []uint64{5}
		c.merge.Inputs = []kv.Cursor{&sliceCursor{entries: c.input}}
		require.Equal(t, c.want, collect(t, c.merge).entries, name)
	}
}
