package runwriter

import (
	"sync"
	"testing"
	"testing/synctest"

	"github.com/stretchr/testify/require"

	"github.com/varve/varve/compaction"
	"github.com/varve/varve/internal/testkit/simfs"
	"github.com/varve/varve/kv"
)

func TestSubcompactionsTogetherWriteWhatOneMergeWould(t *testing.T) {
	f := newFixture(t)
	entries := puts(100, 9, 10)
	input := f.hold(f.Write(source(entries, kv.Fragment{Start: key(10), End: key(90), Seqs: []uint64{5}})))
	before := f.disk.Used()
	written, err := f.WriteMerges([][]byte{key(69), key(19), key(69)}, mergeOf(input))
	output := f.hold(written, err)
	require.Equal(t, []int64{20, 50, 30}, keysPerTable(output))
	require.Len(t, written.Names, 3)
	require.Equal(t, f.disk.Used()-before, written.Size)
	require.Equal(t, entries, f.read(output))
	for i := range entries {
		for _, k := range [][]byte{key(i), kv.After(key(i))} {
			require.Equal(t, f.deletedAt(input, k, kv.MaxSeq), f.deletedAt(output, k, kv.MaxSeq), "%q", k)
		}
	}
}

func TestCutsOutsideTheRangeOfAMergeAreIgnored(t *testing.T) {
	f := newFixture(t)
	entries := puts(100, 1, 10)
	input := f.hold(f.Write(source(entries)))
	output := f.hold(f.WriteMerges([][]byte{key(5), key(39), key(95)}, func() compaction.Merge {
		m := mergeOf(input)()
		m.Start, m.End = key(30), key(60)
		return m
	}))
	require.Equal(t, []int64{10, 20}, keysPerTable(output))
	require.Equal(t, entries[30:60], f.read(output))
}

func TestSubcompactionsRunAtTheSameTime(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := newFixture(t)
		input := f.hold(f.Write(source(puts(30, 1, 10))))
		// No part may create its table until all three try to. If they took turns, the
		// bubble would report a deadlock.
		var arrived sync.WaitGroup
		arrived.Add(3)
		f.disk.SetHooks(simfs.Hooks{Stall: func(op simfs.Op) {
			if op.Kind == "create" {
				arrived.Done()
				arrived.Wait()
			}
		}})
		output := f.hold(f.WriteMerges([][]byte{key(9), key(19)}, mergeOf(input)))
		require.Equal(t, []int64{10, 10, 10}, keysPerTable(output))
	})
}

func TestAFailedSubcompactionRemovesTheFilesOfTheOthers(t *testing.T) {
	for failAt := 1; failAt <= 3; failAt++ {
		f := newFixture(t)
		input := f.hold(f.Write(source(puts(30, 1, 10))))
		before := f.files()
		syncs := 0
		f.disk.SetHooks(simfs.Hooks{Fail: func(op simfs.Op) error {
			if op.Kind != "sync" {
				return nil
			}
			syncs++
			if syncs == failAt {
				return errInjected
			}
			return nil
		}})
		written, err := f.WriteMerges([][]byte{key(9), key(19)}, mergeOf(input))
		require.ErrorIs(t, err, errInjected)
		require.Zero(t, written)
		require.ElementsMatch(t, before, f.files())
	}
}

func TestCutsDivideTheInputEvenlyIntoPartsOfAtLeastATable(t *testing.T) {
	const keys = 2000
	f := newFixture(t)
	input := f.hold(f.Write(source(puts(keys, 1, 500))))
	small := f.Output
	small.TableBytes = input[0].Bytes() / 10

	counts := keysPerTable(f.hold(f.WriteMerges(small.Cuts(input, nil, nil, 4), mergeOf(input))))
	require.Len(t, counts, 4)
	for _, n := range counts {
		require.InDelta(t, keys/4, n, keys/10)
	}

	cuts := small.Cuts(input, key(1000), key(1500), 4)
	require.Len(t, cuts, 1, "a quarter of the input is two and a half tables")
	require.Greater(t, string(cuts[0]), string(key(1150)))
	require.Less(t, string(cuts[0]), string(key(1350)))

	require.Empty(t, small.Cuts(input, nil, nil, 1))
	small.OneTable = true
	require.Empty(t, small.Cuts(input, nil, nil, 4))
}
