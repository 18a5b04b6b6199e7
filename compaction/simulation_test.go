package compaction

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/varve/varve/internal/testkit/seeds"
	"github.com/varve/varve/kv"
	"github.com/varve/varve/manifest"
)

// A tree is a store whose tables are slices. It does jobs as the engine does,
// and after each edit compares some reads with the history of all writes.
type tree struct {
	t         *testing.T
	rng       *rand.Rand
	v         *manifest.Version
	contents  [][]kv.Entry // by table number
	history   map[string][]kv.Entry
	seq       uint64
	snapshots []uint64
	now       int64
	// rich makes some puts expire, and some lie in value files.
	rich       bool
	jobBytes   int64 // as in Policy
	valueFiles map[uint64]*manifest.File

	running  []*runningJob
	maxJobs  int
	overlaps int // how many jobs started while another was running
}

const (
	treeKeys           = 500
	treeTableBytes     = 400
	treeValueFileBytes = 2000
)

func treeKey(i int) string { return fmt.Sprintf("%03d", i%treeKeys) }

func (tr *tree) policy(mood Mood) Policy {
	return Policy{
		MemtableBytes: 40, TableBytes: treeTableBytes, ValueFileBytes: treeValueFileBytes, Mood: mood, OldestSeq: tr.readers()[0], Now: tr.now,
		JobBytes: tr.jobBytes,
	}
}

func (tr *tree) readers() []uint64 { return append(slices.Clone(tr.snapshots), kv.MaxSeq) }

// write cuts the entries of a job or a flush into tables, between keys.
func (tr *tree) write(entries []kv.Entry, older []manifest.Run, job *Job) (run manifest.Run) {
	for len(entries) > 0 {
		s := sketch{from: string(entries[0].Key), minSeq: kv.MaxSeq}
		for _, e := range entries {
			if s.to == string(e.Key) {
				s.repeats++
			} else if s.size >= treeTableBytes && !job.Join {
				break
			}
			if e.Kind == kv.Delete {
				s.deletes++
			}
			s.to, s.minSeq, s.maxSeq = string(e.Key), min(s.minSeq, e.Seq), max(s.maxSeq, e.Seq)
			s.entries, s.size = s.entries+1, s.size+int64(len(e.Key)+len(e.Value)+8)
		}
		s.values = tr.separateValues(entries[:s.entries], job.Evacuate)
		table := s.table(uint64(len(tr.contents)))
		table.Garbage = tr.garbage(entries[:s.entries], older)
		run = append(run, table)
		tr.contents, entries = append(tr.contents, entries[:s.entries]), entries[s.entries:]
	}
	return run
}

func (tr *tree) apply(e manifest.Edit) {
	var err error
	tr.v, err = tr.v.Apply(e)
	require.NoError(tr.t, err)
	tr.check(tr.rng.IntN(treeKeys), 10)
}

func (tr *tree) find(runs []manifest.Run, key []byte, seq uint64) (found *kv.Entry) {
	for _, run := range runs {
		if at := run.Search(key); found == nil && at < len(run) {
			found = lookUp(tr.contents[run[at].Number], key, seq)
		}
	}
	return found
}

func (tr *tree) check(firstKey, keys int) {
	valueOf := func(e *kv.Entry) string {
		if e == nil || !e.Live(tr.now) {
			return ""
		}
		return fmt.Sprint("the write at ", e.Seq)
	}
	runs := tr.v.Runs()
	for _, seq := range tr.readers() {
		for i := range keys {
			key := []byte(treeKey(firstKey + i))
			found := tr.find(runs, key, seq)
			if want, got := valueOf(lookUp(tr.history[string(key)], key, seq)), valueOf(found); want != got {
				require.Equal(tr.t, want, got, "key %s at %d", key, seq)
			}
		}
	}
}

func (tr *tree) flush(deletePercent int) {
	var entries []kv.Entry
	first, width := tr.rng.IntN(treeKeys), []int{3, 40, treeKeys}[tr.rng.IntN(3)]
	writes := 1 + tr.rng.IntN(40)
	if tr.jobBytes > 0 && tr.rng.IntN(20) == 0 {
		writes = treeKeys // as a bulk load
	}
	for range writes {
		tr.seq++
		key := treeKey(first + tr.rng.IntN(width))
		e := entry(key, tr.seq, tr.rng.IntN(100) < deletePercent)
		if tr.rich && e.Kind == kv.Put {
			tr.enrich(&e)
		}
		entries, tr.history[key] = append(entries, e), slices.Insert(tr.history[key], 0, e)
	}
	tr.now++
	tr.apply(manifest.Edit{Tables: tr.write(sorted(entries), tr.v.Runs(), new(Job))})
}

// A runningJob has what its job saw when it was picked, and the edits that it has yet to make.
type runningJob struct {
	*Job
	merge Merge
	edits []func()
}

// start prepares the edits of a job.
func (tr *tree) start(job *Job) *runningJob {
	r := &runningJob{Job: job, merge: Merge{Snapshots: slices.Clone(tr.snapshots), Older: tr.v.Deeper[job.To+1:], Now: tr.now}}
	if job.Move {
		r.edits = append(r.edits, func() { tr.replace(job.Upper, job.To, job.Upper) })
		return r
	}
	if job.To == 0 {
		r.merge.Older = append(manifest.Stack(tr.v.Level0[:slices.Index(tr.v.Level0, job.Upper[0])]), r.merge.Older...)
	}
	parts := job.Slices(2*treeTableBytes, func(lower *manifest.Table) bool {
		return slices.ContainsFunc(job.Upper, func(upper *manifest.Table) bool {
			entries := tr.contents[upper.Number]
			i := search(entries, lower.Smallest)
			return i < len(entries) && bytes.Compare(entries[i].Key, lower.Largest) <= 0
		})
	})
	for i, part := range parts {
		removed := part.Lower
		if i == len(parts)-1 && job.End == nil {
			removed = slices.Concat(removed, job.Upper)
		}
		r.edits = append(r.edits, func() { tr.replace(removed, job.To, tr.merge(job, part, r.merge)) })
	}
	if job.End != nil {
		r.edits = append(r.edits, func() {
			r.merge.Older = tr.v.Deeper[job.To:]
			tr.replace(job.Upper, job.To-1, tr.merge(&Job{Upper: job.Upper}, Slice{Start: job.End}, r.merge))
		})
	}
	return r
}

// replace makes an edit. Tables that are added to level 0 take the place of those removed.
func (tr *tree) replace(removed []*manifest.Table, level int, added []*manifest.Table) {
	all := slices.Concat(tr.v.Runs()...)
	for _, t := range removed {
		require.True(tr.t, slices.Contains(all, t), "another job has removed table %d", t.Number)
	}
	var newer []*manifest.Table
	if level == 0 {
		newer = tr.v.Level0[slices.Index(tr.v.Level0, removed[len(removed)-1])+1:]
	}
	tr.apply(manifest.Edit{Remove: numbers(slices.Concat(removed, newer)), Level: level, Tables: slices.Concat(added, newer)})
}

func (tr *tree) merge(job *Job, part Slice, m Merge) manifest.Run {
	m.Start, m.End = part.Start, part.End
	m.Untraced = tr.rng.Uint64N(2 * tr.seq)
	for _, number := range numbers(slices.Concat(job.Upper, part.Lower)) {
		m.Inputs = append(m.Inputs, &sliceCursor{entries: tr.contents[number]})
	}
	return tr.write(collect(tr.t, m).entries, m.Older, job)
}

// startAnother starts a job beside the running ones, if there is any, and room for it.
func (tr *tree) startAnother(mood Mood) {
	policy := tr.policy(mood)
	for _, r := range tr.running {
		policy.Running = append(policy.Running, r.Job)
	}
	if job := Pick(tr.v, policy); job != nil && len(tr.running) < tr.maxJobs {
		tr.overlaps += min(len(tr.running), 1)
		tr.running = append(tr.running, tr.start(job))
	}
}

// advance makes the next edit of one of the running jobs, which may then fail.
func (tr *tree) advance(mayFail bool) {
	if len(tr.running) == 0 {
		return
	}
	// The newest jobs are drawn most, so that old ones last through many changes.
	i := max(tr.rng.IntN(len(tr.running)), tr.rng.IntN(len(tr.running)))
	r := tr.running[i]
	r.edits[0]()
	r.edits = r.edits[1:]
	if len(r.edits) == 0 || mayFail && tr.rng.IntN(8) == 0 {
		tr.running = slices.Delete(tr.running, i, i+1)
	}
}

// finish ends the running jobs, and then does jobs one at a time until there is none.
func (tr *tree) finish(pick func() *Job) {
	for len(tr.running) > 0 {
		tr.advance(false)
	}
	for jobs, job := 0, pick(); job != nil; jobs, job = jobs+1, pick() {
		require.Less(tr.t, jobs, 1000, "picking goes on for ever: %s", describe(job))
		for _, edit := range tr.start(job).edits {
			edit()
		}
	}
	tr.check(0, treeKeys)
}

// settle does jobs, side by side, until there is none.
func (tr *tree) settle(mood Mood) {
	tr.startAnother(mood)
	for edits := 0; len(tr.running) > 0; edits++ {
		require.Less(tr.t, edits, 10_000, "picking goes on for ever: %s", describe(tr.running[0].Job))
		tr.startAnother(mood)
		tr.advance(false)
		tr.startAnother(mood)
	}
	tr.check(0, treeKeys)
}

// churn writes, with a compactor that lags and fails, and snapshots that come and go.
func (tr *tree) churn(flushes, deletePercent int) {
	for range flushes {
		tr.flush(deletePercent)
		switch tr.rng.IntN(15) {
		case 0:
			tr.snapshots = append(tr.snapshots, tr.seq)
		case 1, 2:
			tr.snapshots = tr.snapshots[min(1, len(tr.snapshots)):]
		}
		for range tr.rng.IntN(6) {
			tr.startAnother(Busy)
			tr.advance(true)
			tr.startAnother(Busy)
		}
	}
}

func newTree(t *testing.T, rng *rand.Rand) *tree {
	return &tree{
		t: t, rng: rng, jobBytes: seeds.Pick[int64](rng, 0, 2*treeTableBytes, 12*treeTableBytes), v: new(manifest.Version), contents: make([][]kv.Entry, 1),
		history: map[string][]kv.Entry{}, valueFiles: map[uint64]*manifest.File{}, maxJobs: seeds.Pick(rng, 1, 2, 4, 16),
	}
}

func TestPickingComesToAnEndAndChangesNoRead(t *testing.T) {
	seeds.Each(t, 9, func(t *testing.T, rng *rand.Rand) {
		tr := newTree(t, rng)
		for _, deletePercent := range []int{0, 10, 50, 100, 100, 10} {
			tr.churn(30, deletePercent)
			tr.settle(Mood(rng.IntN(3)))
			require.Less(t, len(manifest.Stack(tr.v.Level0)), level0Runs)
		}
		require.Equal(t, tr.maxJobs > 1, tr.overlaps > 0, "jobs run side by side if they may")
		tr.snapshots = nil
		tr.settle(Cramped)
		for _, table := range tr.v.Tables {
			require.Zero(t, table.Deletes, "a cramped store keeps no tombstone")
		}
	})
}

func TestARangeReachesTheBottomWhileWritesGoOn(t *testing.T) {
	seeds.Each(t, 9, func(t *testing.T, rng *rand.Rand) {
		tr := newTree(t, rng)
		tr.churn(60, 20)
		r := Request{Start: []byte("100"), End: []byte("300"), Seq: tr.seq, FirstNew: tr.v.NextNumber}
		tr.finish(func() *Job {
			if rng.IntN(4) == 0 {
				tr.flush(20)
			}
			return PickRange(tr.v, tr.policy(Busy), r)
		})
		for level, table := range tr.v.Tables {
			for _, e := range tr.contents[table.Number] {
				if key := string(e.Key); e.Seq <= r.Seq && key >= "100" && key < "300" {
					require.Equal(t, bottom, level, "key %s", key)
				}
			}
		}
	})
}
