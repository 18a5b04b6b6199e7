package runwriter

import (
	"errors"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/varve/varve/compaction"
	"github.com/varve/varve/internal/format/values"
	"github.com/varve/varve/internal/testkit/simfs"
	"github.com/varve/varve/kv"
)

var errInjected = errors.New("injected failure")

func TestAnEmptySourceMakesNoFile(t *testing.T) {
	f := newFixture(t)
	written, err := f.Write(source(nil))
	require.NoError(t, err)
	require.Zero(t, written)
	require.Empty(t, f.files())
}

func TestATableEndsAtTheLimitOnKeys(t *testing.T) {
	f := newFixture(t)
	f.TableKeys = 4
	entries := puts(10, 1, 10)
	runs := f.hold(f.Write(source(entries)))
	require.Equal(t, []int64{4, 4, 2}, keysPerTable(runs))
	require.Equal(t, entries, f.read(runs))
}

func TestATableEndsSoonAfterTheLimitOnBytes(t *testing.T) {
	f := newFixture(t)
	f.TableBytes = 64 << 10
	entries := puts(1000, 1, 500)
	runs := f.hold(f.Write(source(entries)))
	tables := runs[0].Run
	require.Greater(t, len(tables), 5)
	for _, table := range tables[:len(tables)-1] {
		require.GreaterOrEqual(t, table.Size, f.TableBytes)
		require.Less(t, table.Size, f.TableBytes*5/4)
	}
	require.Equal(t, entries, f.read(runs))
}

func TestATableNeverEndsAmongTheVersionsOfAKey(t *testing.T) {
	f := newFixture(t)
	f.TableBytes = 8 << 10
	var entries []kv.Entry
	for i := range 3 {
		for seq := uint64(100); seq > 0; seq-- { // One key alone is several times the limit.
			entries = append(entries, put(i, seq, 500))
		}
	}
	runs := f.hold(f.Write(source(entries)))
	require.Equal(t, []int64{1, 1, 1}, keysPerTable(runs))
	require.Equal(t, entries, f.read(runs))
}

func TestOneTableOverridesEveryLimit(t *testing.T) {
	f := newFixture(t)
	f.TableBytes, f.TableKeys, f.ValueFileBytes = 1, 1, 1
	f.OneTable = true
	require.Equal(t, []int64{20}, keysPerTable(f.hold(f.Write(source(puts(20, 1, values.MinBytes))))))
}

func TestARangeDeleteCoversTheSameKeysWhereverTablesEnd(t *testing.T) {
	fragments := []kv.Fragment{
		{Start: key(2), End: key(17), Seqs: []uint64{7, 3}},
		{Start: key(17), End: key(20), Seqs: []uint64{5}},
		{Start: key(25), End: key(40), Seqs: []uint64{6}}, // It goes on past the last key.
	}
	want := func(key []byte, seq uint64) uint64 {
		for _, f := range fragments {
			i := slices.IndexFunc(f.Seqs, func(deleted uint64) bool { return deleted <= seq })
			if i >= 0 && !kv.Below(key, f.Start) && kv.Below(key, f.End) {
				return f.Seqs[i]
			}
		}
		return 0
	}
	entries := puts(30, 9, 10)
	for tableKeys := 1; tableKeys <= 12; tableKeys++ {
		f := newFixture(t)
		f.TableKeys = tableKeys
		runs := f.hold(f.Write(source(entries, fragments...)))
		require.Greater(t, len(runs[0].Run), 2)
		require.Equal(t, entries, f.read(runs))
		for i := range 42 {
			// The last two keys fall between entries, and so sometimes between tables.
			for _, k := range [][]byte{key(i), kv.After(key(i)), append(key(i), 'x')} {
				for _, seq := range []uint64{4, kv.MaxSeq} {
					require.Equal(t, want(k, seq), f.deletedAt(runs, k, seq), "%q at %d, with %d keys to a table", k, seq, tableKeys)
				}
			}
		}
	}
}

func TestAdjoiningFragmentsOfOneRangeDeleteAreStoredAsOne(t *testing.T) {
	f := newFixture(t)
	runs := f.hold(f.Write(source(nil,
		kv.Fragment{Start: key(0), End: key(1), Seqs: []uint64{5}},
		kv.Fragment{Start: key(1), End: key(2), Seqs: []uint64{5}},
		kv.Fragment{Start: key(3), End: key(4), Seqs: []uint64{5}},
	)))
	require.EqualValues(t, 2, runs[0].Run[0].Spans)
	require.EqualValues(t, 5, f.deletedAt(runs, key(1), kv.MaxSeq))
	require.Zero(t, f.deletedAt(runs, key(2), kv.MaxSeq))
}

func TestEveryFileIsListedAndSyncedExceptThatScratchTablesAreNotSynced(t *testing.T) {
	for scratch, wantSyncs := range map[bool]int{false: 4, true: 2} {
		f := newFixture(t)
		f.TableKeys = 2
		f.Scratch = scratch
		syncs := 0
		f.disk.SetHooks(simfs.Hooks{After: func(op simfs.Op) {
			if op.Kind == "sync" {
				syncs++
			}
		}})
		written, err := f.Write(source(puts(4, 1, values.MinBytes)))
		require.NoError(t, err)
		require.Len(t, written.Names, 4, "two tables, each with a value file")
		require.ElementsMatch(t, f.files(), written.Names)
		require.Equal(t, f.disk.Used(), written.Size)
		require.Equal(t, wantSyncs, syncs)
		require.Zero(t, f.disk.Handles())
	}
}

func TestAFailureOfAnyFileOperationLeavesNoFile(t *testing.T) {
	entries := puts(9, 9, 2*values.MinBytes)
	failed := map[string]bool{}
	for failAt := 1; ; failAt++ {
		f := newFixture(t)
		f.TableKeys = 6
		f.ValueFileBytes = 5 * values.MinBytes
		calls := 0
		f.disk.SetHooks(simfs.Hooks{Fail: func(op simfs.Op) error {
			calls++
			if calls != failAt {
				return nil
			}
			failed[op.Kind] = true
			return errInjected
		}})
		written, err := f.Write(source(entries, kv.Fragment{Start: key(1), End: key(8), Seqs: []uint64{5}}))
		if calls < failAt {
			require.NoError(t, err)
			break
		}
		require.ErrorIs(t, err, errInjected, "call %d", failAt)
		require.Zero(t, written)
		require.Empty(t, f.files(), "call %d", failAt)
		require.Zero(t, f.disk.Handles(), "call %d", failAt)
	}
	require.Equal(t, map[string]bool{"create": true, "write": true, "sync": true, "close": true}, failed)
}

func TestASourceThatFailsOrPanicsLeavesNoFile(t *testing.T) {
	f := newFixture(t)
	f.TableKeys = 2
	writeThen := func(end func() error) error {
		_, err := f.Write(func(out compaction.Sink) error {
			require.NoError(t, source(puts(5, 1, values.MinBytes))(out))
			require.NotEmpty(t, f.files())
			return end()
		})
		return err
	}
	require.ErrorIs(t, writeThen(func() error { return errInjected }), errInjected)
	require.Empty(t, f.files())
	require.PanicsWithValue(t, "boom", func() { _ = writeThen(func() error { panic("boom") }) })
	require.Empty(t, f.files())
	require.Zero(t, f.disk.Handles())
}
