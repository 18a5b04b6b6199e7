package compaction

import (
	"cmp"
	"fmt"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/varve/varve/kv"
	"github.com/varve/varve/manifest"
)

// With this policy level 0 brings 4,000 bytes at a time. So a bottom of up to
// 16,000 bytes needs no level above it, one of 49,000 needs level 5 at 14,000,
// and one of 108,000 needs levels 5 and 4 at 36,000 and 12,000.
func policy(mood Mood) Policy {
	return Policy{MemtableBytes: 1000, TableBytes: 1000, Mood: mood, OldestSeq: kv.MaxSeq}
}

func with(sketches []sketch, more ...sketch) []sketch { return slices.Concat(sketches, more) }

// pile returns tables in level 0 that are each a run.
func pile(n int) []sketch { return slices.Repeat([]sketch{{from: "c", to: "e", size: 10}}, n) }

// row returns tables side by side, between "c" and "d".
func row(n int, like sketch) (sketches []sketch) {
	for i := range n {
		like.from = fmt.Sprintf("c%03d", i)
		like.to = like.from
		sketches = append(sketches, like)
	}
	return sketches
}

func base(size int64) sketch { return sketch{level: bottom, from: "a", to: "z", size: size} }

func TestPickChoosesTheMostPressingJob(t *testing.T) {
	for _, c := range []struct {
		name   string
		tables []sketch
		want   string
	}{
		{name: "an empty store needs nothing", want: "nothing"},
		{
			name:   "tables that overlap nothing move to the bottom together",
			tables: []sketch{{from: "a", to: "b"}, {from: "c", to: "d"}},
			want:   "move [1 2] to 6",
		},
		{
			name:   "a table never overtakes an older one that shares a key",
			tables: []sketch{{from: "a", to: "c"}, {from: "c", to: "d"}, {level: 6, from: "a", to: "a"}},
			want:   "nothing",
		},
		{
			name:   "a move stops above what it overlaps",
			tables: []sketch{{from: "c", to: "d"}, base(49_000)},
			want:   "move [1] to 5",
		},
		{
			name:   "a move does not start a level that should be empty",
			tables: []sketch{{from: "c", to: "d"}, base(15_000)},
			want:   "nothing",
		},
		{
			name:   "tombstones with nothing to hide are not moved",
			tables: []sketch{{from: "a", to: "b", deletes: 1}},
			want:   "nothing",
		},
		{
			name:   "tombstones with something to hide are moved",
			tables: []sketch{{from: "a", to: "b", deletes: 1}, base(49_000)},
			want:   "move [1] to 5",
		},
		{name: "level 0 may pile up", tables: with(pile(level0Runs-1), base(15_000)), want: "nothing"},
		{
			name:   "a deep level 0 is merged with just what it overlaps",
			tables: with(pile(level0Runs), sketch{level: 6, from: "a", to: "b"}, sketch{level: 6, from: "e", to: "f"}),
			want:   "merge [1 2 3 4 5 6 7 8] [10] to 6",
		},
		{name: "level 0 is measured in runs, not tables", tables: with(row(50, sketch{}), base(15_000)), want: "nothing"},
		{
			name:   "a larger store takes level 0 higher up",
			tables: with(pile(level0Runs), base(108_000), sketch{level: 4, from: "a", to: "z"}),
			want:   "merge [1 2 3 4 5 6 7 8] [10] to 4",
		},
		{
			name:   "level 0 does not pass a level left over from a larger store",
			tables: with(pile(2*level0Runs), base(15_000), sketch{level: 3, from: "a", to: "z", size: 1}),
			want:   "merge [1 2 3 4 5 6 7 8 9 10 11 12 13 14 15 16] [18] to 3",
		},
		{
			name:   "a level left over from a larger store drains",
			tables: []sketch{{level: 3, from: "a", to: "z"}, base(15_000)},
			want:   "move [1] to 4",
		},
		{
			name:   "a level within its target rests",
			tables: []sketch{{level: 5, from: "a", to: "z", size: 13_000}, base(49_000)},
			want:   "nothing",
		},
		{
			name: "an overfull level gives up its cheapest table",
			tables: []sketch{
				{level: 5, from: "a", to: "b", size: 8_000}, {level: 5, from: "c", to: "d", size: 7_000},
				{level: 6, from: "a", to: "b", size: 35_000}, {level: 6, from: "c", to: "d", size: 14_000},
			},
			want: "merge [2] [4] to 6",
		},
		{
			name: "the level furthest over its target goes first",
			tables: []sketch{
				{level: 4, from: "a", to: "z", size: 24_000}, {level: 5, from: "a", to: "z", size: 54_000}, base(108_000),
			},
			want: "merge [1] [2] to 5",
		},
		{
			name:   "four small neighbours are joined",
			tables: with(row(4, sketch{level: 6, size: 249}), sketch{level: 6, from: "x", to: "y", size: 250}),
			want:   "merge [1 2 3 4] to 6",
		},
		{
			name: "small tables are not joined across a large one",
			tables: with(row(3, sketch{level: 6, size: 10}),
				sketch{level: 6, from: "x", to: "x"}, sketch{level: 6, from: "y", to: "y", size: 10}),
			want: "nothing",
		},
		{name: "a table of many keys is not small", tables: row(4, sketch{level: 6, size: 10, entries: 1 << 20}), want: "nothing"},
	} {
		t.Run(c.name, func(t *testing.T) {
			require.Equal(t, c.want, describe(Pick(version(t, c.tables...), policy(Busy))))
		})
	}
}

func TestEachMoodAddsWorkToTheOneBefore(t *testing.T) {
	const never = Cramped + 1
	for _, c := range []struct {
		name      string
		tables    []sketch
		oldestSeq uint64
		from      Mood
		want      string
	}{
		{name: "a shallow pile", tables: with(pile(level0Runs/2), base(15_000)), from: Idle, want: "merge [1 2 3 4] [5] to 6"},
		{name: "a sliver in level 0", tables: with(pile(1), base(15_000)), from: Cramped, want: "merge [1] [2] to 6"},
		{
			name:   "few bytes that may hide many entries",
			tables: []sketch{{from: "a", to: "z", size: 10, entries: 2500, deletes: 2500}, base(15_000)},
			from:   Idle, want: "merge [1] [2] to 6",
		},
		{
			name:   "a table that may hide an eighth of what is below",
			tables: []sketch{{level: 5, from: "a", to: "z", size: 6_125, entries: 1}, base(49_000)},
			from:   Idle, want: "merge [1] [2] to 6",
		},
		{
			name:   "a table with one tombstone",
			tables: []sketch{{level: 5, from: "a", to: "z", deletes: 1}, base(49_000)},
			from:   Cramped, want: "merge [1] [2] to 6",
		},
		{name: "a table that hides little", tables: []sketch{{level: 5, from: "a", to: "z"}, base(49_000)}, from: never},
		{name: "many dead entries", tables: row(1, sketch{level: 6, repeats: 100, deletes: 26}), from: Idle, want: "merge [1] to 6"},
		{name: "few dead entries", tables: row(1, sketch{level: 6, repeats: 125}), from: Cramped, want: "merge [1] to 6"},
		{name: "entries that a snapshot may need", tables: row(1, sketch{level: 6, repeats: 500, maxSeq: 8}), oldestSeq: 7, from: never},
	} {
		t.Run(c.name, func(t *testing.T) {
			for mood := Busy; mood < never; mood++ {
				p, want := policy(mood), c.want
				if p.OldestSeq = cmp.Or(c.oldestSeq, p.OldestSeq); mood < c.from {
					want = "nothing"
				}
				require.Equal(t, want, describe(Pick(version(t, c.tables...), p)), "mood %d", mood)
			}
		})
	}
}

func TestAJobTakesABoundedNumberOfTheOldestRuns(t *testing.T) {
	v := version(t, with(pile(3*maxRuns), base(15_000))...)
	job := Pick(v, policy(Busy))
	require.InDelta(t, maxRuns*7/8, len(job.Upper), maxRuns/8)
	require.Equal(t, v.Level0[:len(job.Upper)], job.Upper)
}

func TestPickRangeTouchesOnlyWhatWasInTheRangeWhenAsked(t *testing.T) {
	r := Request{Start: []byte("c"), End: []byte("e"), Seq: 100, FirstNew: 2}
	for want, tables := range map[string][]sketch{
		"move [1] to 4":      {{level: 3, from: "a", to: "c"}},
		"merge [1] [2] to 6": {{from: "d", to: "x"}, base(1000)},
		"merge [1] to 6":     {{level: 6, from: "c", to: "d", deletes: 1}},
		"nothing": {
			{level: 6, from: "c", to: "c"},             // has nothing dead
			{level: 6, from: "d", to: "d", deletes: 1}, // was written for this request
			{level: 3, from: "a", to: "b"},
			{level: 3, from: "e", to: "f"},
			{from: "c", to: "d", minSeq: 101, maxSeq: 101},
		},
	} {
		require.Equal(t, want, describe(PickRange(version(t, tables...), policy(Busy), r)))
	}
}

func TestSlicesCoverAllButTheTablesLeftAlone(t *testing.T) {
	lower := version(t, row(6, sketch{level: 6})...).Deeper[bottom]
	cut := func(job Job, untouched ...uint64) (parts []string) {
		for _, s := range job.Slices(2000, func(t *manifest.Table) bool { return !slices.Contains(untouched, t.Number) }) {
			parts = append(parts, fmt.Sprintf("%s..%s %v", s.Start, s.End, numbers(s.Lower)))
		}
		return parts
	}
	upper := []*manifest.Table{sketch{from: "a", to: "z"}.table(9)}
	require.Equal(t, []string{".. []"}, cut(Job{Upper: upper}))
	require.Equal(t, []string{"..c001\x00 [1 2]", "c001\x00..c003\x00 [3 4]", "c003\x00.. [5 6]"}, cut(Job{Upper: upper, Lower: lower}))
	require.Equal(t, []string{"..c001 [1]", "c001\x00..c003\x00 [3 4]", "c003\x00..c005 [5]", "c005\x00.. []"},
		cut(Job{Upper: upper, Lower: lower}, 2, 6))
	require.Equal(t, []string{".. [1 2 3 4 5 6]"}, cut(Job{Lower: lower}, 2), "tables to be joined stay together")
}

func TestSettledStaysBelowEveryReaderAndEveryWriteThatIsLeftAbove(t *testing.T) {
	upper, lower := sketch{from: "b", to: "d", minSeq: 10, maxSeq: 50}.table(1), sketch{from: "a", to: "e", minSeq: 1, maxSeq: 9}.table(2)
	job := &Job{Upper: []*manifest.Table{upper}, Lower: manifest.Run{lower}, To: bottom}
	with := func(others ...*manifest.Table) *manifest.Version {
		return &manifest.Version{Level0: others, Deeper: [manifest.Levels]manifest.Run{bottom - 1: {upper}, bottom: {lower}}}
	}
	require.EqualValues(t, 50, job.Settled(with(), kv.MaxSeq))
	require.EqualValues(t, 30, job.Settled(with(), 30))
	require.EqualValues(t, 19, job.Settled(with(sketch{from: "e", to: "f", minSeq: 20, maxSeq: 60}.table(3)), 30))
	require.EqualValues(t, 50, job.Settled(with(sketch{from: "f", to: "g", minSeq: 20, maxSeq: 60}.table(3)), kv.MaxSeq))
	job.To--
	require.Zero(t, job.Settled(with(), kv.MaxSeq))
}
