package compaction

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/varve/varve/manifest"
)

// boundedPolicy has memtables of 1 MB. A job takes 64 MB of Lower, and 24 MB from level 0.
func boundedPolicy() Policy {
	p := policy(Busy)
	p.MemtableBytes, p.TableBytes, p.ValueFileBytes, p.TableKeys, p.JobBytes = mb, 4*mb, 4*mb, 1<<30, 64*mb
	return p
}

const mb = 1_000_000

// wide returns tables that each span all of a row.
func wide(n int, like sketch) []sketch {
	like.from, like.to = "a", "z"
	return slices.Repeat([]sketch{like}, n)
}

func summarize(job *Job) string {
	if job == nil {
		return "nothing"
	}
	text := fmt.Sprintf("merge %d and %d to %d", len(job.Upper), len(job.Lower), job.To)
	switch {
	case job.Move:
		return fmt.Sprintf("move %d to %d", len(job.Upper), job.To)
	case job.Join:
		return text + ", as one table"
	case job.End != nil:
		return fmt.Sprintf("%s, before %q", text, job.End)
	}
	return text
}

func TestBoundedJobs(t *testing.T) {
	load := func(level int) []sketch { return row(100, sketch{level: level, size: 4 * mb}) }
	for _, c := range []struct {
		name   string
		tables []sketch
		want   string
	}{
		{
			name:   "a table that spans the store goes down a part at a time",
			tables: with(load(6), wide(1, sketch{level: 5, size: mb, hidden: 200 * mb})...),
			want:   `merge 1 and 16 to 6, before "c015\x00"`,
		},
		{
			name:   "one large run is due by its size",
			tables: with(wide(1, sketch{level: 6}), row(15, sketch{size: mb})...),
			want:   "merge 15 and 1 to 6",
		},
		{
			name:   "a load moves to the deepest level that it fits, whatever the size of the store",
			tables: with(wide(1, sketch{level: 6}), load(0)...),
			want:   "move 100 to 5",
		},
		{
			name:   "the little that is in the way of a load goes down first",
			tables: slices.Concat(wide(1, sketch{level: 6}), wide(1, sketch{level: 4}), load(3)),
			want:   "move 1 to 5",
		},
		{
			name:   "tables that can move do so together",
			tables: with(wide(1, sketch{level: 6}), load(3)...),
			want:   "move 100 to 4",
		},
		{
			name:   "neighbours within one lower table go down together",
			tables: with(wide(1, sketch{level: 6}), load(5)...),
			want:   "merge 5 and 1 to 6",
		},
		{
			name:   "a deep level 0 goes before a level that is further over its target",
			tables: slices.Concat(wide(1, sketch{level: 6}), load(5), wide(1, sketch{level: 3, size: mb}), wide(20, sketch{size: mb})),
			want:   "merge 20 and 1 to 3",
		},
		{
			name:   "level 0 gives up no more than its share of a job",
			tables: with(wide(1, sketch{level: 6, size: mb}), wide(30, sketch{size: mb})...),
			want:   "merge 24 and 1 to 6",
		},
		{
			name:   "small runs are merged with each other, not with a large store",
			tables: with(wide(1, sketch{level: 6, size: 10 * mb}), wide(8, sketch{})...),
			want:   "merge 8 and 0 to 0",
		},
		{
			name:   "a run that outweighs the newer ones is left out",
			tables: slices.Concat(wide(1, sketch{level: 6, size: 10 * mb}), wide(1, sketch{size: 50_000}), wide(7, sketch{})),
			want:   "merge 7 and 0 to 0",
		},
		{
			name:   "many tiny tables in level 0 are joined, though they are one run",
			tables: with(wide(1, sketch{level: 6, size: 10 * mb}), row(12, sketch{})...),
			want:   "merge 12 and 0 to 0, as one table",
		},
		{
			name:   "a join takes what makes one table",
			tables: row(30, sketch{level: 6, size: mb / 2}),
			want:   "merge 0 and 8 to 6, as one table",
		},
		{
			name:   "tables that were cut by their keys are not small",
			tables: row(30, sketch{level: 6, entries: 1 << 29}),
			want:   "nothing",
		},
	} {
		t.Run(c.name, func(t *testing.T) {
			require.Equal(t, c.want, summarize(Pick(version(t, c.tables...), boundedPolicy())))
		})
	}
}

func TestAJobCopiesABoundedNumberOfValues(t *testing.T) {
	var files []manifest.ValueFile
	for i := range uint64(1000) {
		files = append(files, valueFile(100+i, 4*mb, 2*mb))
	}
	job := Pick(version(t, pointing("a", files...)), boundedPolicy())
	require.Len(t, job.Evacuate, 32)
}

func TestAMergeOfVeryLongKeysTakesFewRuns(t *testing.T) {
	long := sketch{from: strings.Repeat("a", 60<<10), to: "z"}
	job := Pick(version(t, with(wide(1, sketch{level: 6}), slices.Repeat([]sketch{long}, 20)...)...), boundedPolicy())
	require.Equal(t, "merge 8 and 1 to 6", summarize(job))
}

func TestPickSmallPassesOverLargeJobs(t *testing.T) {
	v := version(t, slices.Concat(row(4, sketch{level: 6}), wide(8, sketch{size: mb}))...)
	require.Equal(t, "merge 8 and 4 to 6", summarize(Pick(v, boundedPolicy())))
	require.Equal(t, "merge 0 and 4 to 6, as one table", summarize(PickSmall(v, boundedPolicy(), mb)))
	require.Nil(t, PickSmall(v, boundedPolicy(), 100))
}

func TestOnlyALevelFarOverItsTargetIsABacklog(t *testing.T) {
	backlog := func(bytes int64) float64 {
		v := version(t, sketch{level: 6, from: "a", to: "z", size: 1024 * mb}, sketch{level: 5, from: "a", to: "z", size: bytes})
		return Count(v, boundedPolicy()).Backlog
	}
	require.Zero(t, backlog(512*mb))
	require.InDelta(t, 1.5, backlog(1024*mb), 0.01)
}
