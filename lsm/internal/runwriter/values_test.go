package runwriter

import (
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/varve/varve/internal/format/values"
	"github.com/varve/varve/kv"
	"github.com/varve/varve/lsm/internal/tablecache"
)

func TestOnlyLargeValuesAreSeparatedAndTheyKeepTheirExpiry(t *testing.T) {
	f := newFixture(t)
	expiring := put(2, 1, 3*values.MinBytes)
	expiring.Kind = kv.ExpiringPut
	expiring.Value = append(kv.AppendExpiry(nil, 12345), expiring.Value...)
	entries := []kv.Entry{put(0, 1, values.MinBytes-1), put(1, 1, values.MinBytes), expiring}
	runs := f.hold(f.Write(source(entries)))
	require.Equal(t, entries, f.read(runs))

	var kinds []kv.Kind
	c := tablecache.Cursors(runs)[0]
	for e := c.SeekGE(nil); e != nil; e = c.Next() {
		kinds = append(kinds, e.Kind)
	}
	require.Equal(t, []kv.Kind{kv.Put, kv.Pointer, kv.ExpiringPointer}, kinds)

	table := runs[0].Run[0]
	require.Len(t, table.Values, 1)
	require.Equal(t, table.Values[0].Size-values.OverheadBytes, table.Values[0].LiveBytes, "all of a new file is live")
	require.InDelta(t, 3*values.MinBytes, table.LargestValue, 32)
}

func TestAHugeValueHasAValueFileToItself(t *testing.T) {
	const kb = 1 << 10
	f := newFixture(t)
	f.ValueFileBytes = 10 * kb
	entries := []kv.Entry{put(0, 1, 2*kb), put(1, 1, 2*kb), put(2, 1, 50*kb), put(3, 1, 2*kb)}
	runs := f.hold(f.Write(source(entries)))
	var sizes []int64
	for _, file := range runs[0].Run[0].Values {
		sizes = append(sizes, file.LiveBytes/kb)
	}
	require.Equal(t, []int64{4, 50, 2}, sizes)
	require.Equal(t, entries, f.read(runs))
}

func TestATableEndsOnceItPointsToSixteenValueFilesWorth(t *testing.T) {
	f := newFixture(t)
	f.ValueFileBytes = 2 * values.MinBytes
	runs := f.hold(f.Write(source(puts(20, 1, 4*values.MinBytes))))
	require.Equal(t, []int64{8, 8, 4}, keysPerTable(runs))
}

// twoValueFiles writes one table, which points to two values in each of two files.
func twoValueFiles(f *fixture) ([]kv.Entry, []tablecache.Run) {
	f.ValueFileBytes = 5 * values.MinBytes
	entries := puts(4, 1, 2*values.MinBytes)
	runs := f.hold(f.Write(source(entries)))
	require.Len(f.t, runs[0].Run[0].Values, 2)
	return entries, runs
}

func TestARewriteLeavesValuesWhereTheyAre(t *testing.T) {
	f := newFixture(t)
	entries, input := twoValueFiles(f)
	written, err := f.WriteMerges(nil, mergeOf(input))
	output := f.hold(written, err)
	require.Len(t, written.Names, 1, "only the table is new")
	require.Equal(t, input[0].Run[0].Values, written.Run[0].Values)
	f.tables.Release(input)
	require.Equal(t, entries, f.read(output))
}

func TestEvacuationCopiesTheValuesOfOnlyTheChosenFiles(t *testing.T) {
	f := newFixture(t)
	entries, input := twoValueFiles(f)
	evacuated, kept := input[0].Run[0].Values[0], input[0].Run[0].Values[1]
	f.Evacuate = map[uint64]bool{evacuated.Number: true}
	var copied int64
	f.Copied = func(bytes int64) error {
		copied += bytes
		return nil
	}
	output := f.hold(f.WriteMerges(nil, mergeOf(input)))
	files := output[0].Run[0].Values
	require.Len(t, files, 2)
	require.Equal(t, kept, files[0])
	require.Greater(t, files[1].Number, kept.Number)
	require.Equal(t, evacuated.LiveBytes, files[1].LiveBytes)
	require.Equal(t, evacuated.LiveBytes, copied)

	f.tables.Release(input) // This deletes the evacuated file.
	require.Len(t, f.files(), 3)
	require.Equal(t, entries, f.read(output))
}

func TestAnErrorFromCopiedEndsAnEvacuationAndLeavesOnlyTheInput(t *testing.T) {
	f := newFixture(t)
	entries, input := twoValueFiles(f)
	before := f.files()
	f.Evacuate = map[uint64]bool{input[0].Run[0].Values[1].Number: true}
	f.Copied = func(int64) error { return errInjected }
	_, err := f.WriteMerges(nil, mergeOf(input))
	require.ErrorIs(t, err, errInjected)
	require.ElementsMatch(t, before, f.files())
	require.Equal(t, entries, f.read(input))
}
