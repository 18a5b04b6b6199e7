package tablecache

import (
	"errors"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/varve/varve/bloom"
	"github.com/varve/varve/internal/testkit/simfs"
	"github.com/varve/varve/kv"
	"github.com/varve/varve/manifest"
	"github.com/varve/varve/sstable"
)

var errInjected = errors.New("injected failure")

// breakTable makes every open of a table fail.
func (s *testStore) breakTable(t *manifest.Table) {
	s.disk.SetHooks(simfs.Hooks{Fail: func(op simfs.Op) error {
		if op.Kind == "open" && strings.HasSuffix(op.Path, tableName(t)) {
			return errInjected
		}
		return nil
	}})
}

func (s *testStore) find(runs []Run, key string, seq uint64) (string, error) {
	var l sstable.Lookup
	l.Begin(s.cache, []byte(key), bloom.Sum([]byte(key)), seq)
	defer l.End()
	e, _, err := Find(runs, &l, []byte(key))
	return show(e), err
}

// walk returns e and the entries that step goes on to.
func walk(e *kv.Entry, step func() *kv.Entry) (entries []string) {
	for ; e != nil; e = step() {
		entries = append(entries, show(e))
	}
	return entries
}

func TestACursorCrossesTablesInBothDirections(t *testing.T) {
	// The second table has no entries, and the third none that a reader at 5 sees.
	runs := []Run{newTestStore(t).run("a@7 a@2 b@1", "c..d@3", "e@9", "-g@4 h@5")}
	all := Cursors(runs)[0]
	require.Equal(t, strings.Fields("a@7 a@2 b@1 e@9 -g@4 h@5"), walk(all.SeekGE(nil), all.Next))
	for seq, visible := range map[uint64]string{kv.MaxSeq: "a@7 b@1 e@9 -g@4 h@5", 5: "a@2 b@1 -g@4 h@5", 1: "b@1"} {
		c := CursorsAt(runs, seq)[0]
		want := strings.Fields(visible)
		require.Equal(t, want, walk(c.SeekGE(nil), c.Next))
		slices.Reverse(want)
		require.Equal(t, want, walk(c.Last(), c.Prev))
		require.NoError(t, c.Err())
	}
}

func TestASeekFindsTheNearestEntryInAnyTable(t *testing.T) {
	c := CursorsAt([]Run{newTestStore(t).run("b@1 d@1", "f@1 h@1")}, kv.MaxSeq)[0]
	for _, test := range []struct{ key, before, atOrAfter string }{
		{"a", "", "b@1"}, {"b", "", "b@1"}, {"d", "b@1", "d@1"}, {"e", "d@1", "f@1"},
		{"f", "d@1", "f@1"}, {"g", "f@1", "h@1"}, {"i", "h@1", ""},
	} {
		require.Equal(t, test.before, show(c.SeekLT([]byte(test.key))), test.key)
		require.Equal(t, test.atOrAfter, show(c.SeekGE([]byte(test.key))), test.key)
	}
}

func TestACursorOpensOnlyTheTablesThatItReachesAndCanSee(t *testing.T) {
	s := newTestStore(t)
	c := CursorsAt([]Run{s.run("a@1", "b@1", "c@9", "d@1", "e@1")}, 5)[0]
	require.Equal(t, "b@1", show(c.SeekGE([]byte("b"))))
	require.Equal(t, "d@1", show(c.Next()))
	require.Equal(t, 2, s.disk.Handles())
}

func TestACursorStopsAtATableThatCannotBeOpened(t *testing.T) {
	s := newTestStore(t)
	run := s.run("a@1", "b@1", "c@1")
	s.breakTable(run.Run[1])
	c := Cursors([]Run{run})[0]
	require.Equal(t, []string{"a@1"}, walk(c.SeekGE(nil), c.Next))
	require.ErrorIs(t, c.Err(), errInjected)
	require.Nil(t, c.SeekGE([]byte("c")), "the error stays")
}

func TestWithinKeepsTheTablesThatReachIntoARange(t *testing.T) {
	run := newTestStore(t).run("a@1 b@1", "d@1 e@1", "g@1 h@1")
	require.Equal(t, run.Run, run.Within(nil, nil).Run)
	require.Equal(t, run.Run[:2], run.Within([]byte("b"), []byte("g")).Run)
	require.Equal(t, run.Tables[1:], run.Within([]byte("c"), nil).Tables)
	require.Empty(t, run.Within([]byte("c"), []byte("d")).Run)
	require.Empty(t, run.Within([]byte("h"), []byte("a")).Run)
}

func TestFindReturnsTheNewestVisibleEntryUnlessARangeDeleteHidesIt(t *testing.T) {
	s := newTestStore(t)
	runs := []Run{s.run("a@9 -c@8", "m..q@7 n@8 o@6"), s.run("a@2 b@2 c@2 e@2", "m@1 n@1 o@1 q@1")}
	for _, test := range []struct {
		why, key string
		seq      uint64
		want     string
	}{
		{"the newer run wins", "a", kv.MaxSeq, "a@9"},
		{"the newer entry is not visible", "a", 8, "a@2"},
		{"no entry is visible", "a", 1, ""},
		{"the newer table spans the key but lacks it", "b", kv.MaxSeq, "b@2"},
		{"a tombstone is an entry", "c", kv.MaxSeq, "-c@8"},
		{"the key is between two newer tables", "e", kv.MaxSeq, "e@2"},
		{"a range delete hides an older run", "m", kv.MaxSeq, ""},
		{"the range delete is not visible", "m", 6, "m@1"},
		{"the entry is newer than the range delete", "n", kv.MaxSeq, "n@8"},
		{"a range delete hides an entry of its own table", "o", kv.MaxSeq, ""},
		{"a range delete leaves out its end", "q", kv.MaxSeq, "q@1"},
		{"the key is past every table", "z", kv.MaxSeq, ""},
	} {
		found, err := s.find(runs, test.key, test.seq)
		require.NoError(t, err)
		require.Equal(t, test.want, found, test.why)
	}
}

func TestFindReportsAnUnreadableTableRatherThanAnOlderVersion(t *testing.T) {
	s := newTestStore(t)
	runs := []Run{s.run("a@2"), s.run("a@1")}
	s.breakTable(runs[0].Run[0])
	found, err := s.find(runs, "a", kv.MaxSeq)
	require.ErrorIs(t, err, errInjected)
	require.Empty(t, found)
}

func TestWrittenSinceSeesEntriesTombstonesAndRangeDeletes(t *testing.T) {
	s := newTestStore(t)
	runs := []Run{s.run("a@5 -b@6 c..e@7 f@9"), s.run("g@2")}
	for key, writtenAt := range map[string]uint64{"a": 5, "b": 6, "d": 7, "e": 0, "g": 2} {
		for seq := range uint64(10) {
			var l sstable.Lookup
			l.Begin(s.cache, []byte(key), bloom.Sum([]byte(key)), kv.MaxSeq)
			written, err := WrittenSince(runs, &l, []byte(key), seq)
			l.End()
			require.NoError(t, err)
			require.Equal(t, writtenAt > seq, written, "%s since %d", key, seq)
		}
	}
}

func TestATableIsCoveredOnlyIfNoReaderSeesAnyOfIt(t *testing.T) {
	s := newTestStore(t)
	// The first old table needs both range deletes to cover it, and the last sticks out.
	old := s.run("b@1 f@2", "g@6", "j@1 k@1")
	runs := []Run{s.run("e..k@9"), s.run("a..e@8"), old}
	require.Equal(t, []*manifest.Table(old.Run[:2]), Covered(runs, nil))
	require.Equal(t, []*manifest.Table(old.Run[:2]), Covered(runs, []uint64{9}))
	require.Equal(t, []*manifest.Table(old.Run[1:2]), Covered(runs, []uint64{5}), "the snapshot sees only the first")
	require.Empty(t, Covered(runs, []uint64{8}))
}
