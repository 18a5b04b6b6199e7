package repair

import (
	"bytes"
	"container/heap"
	"slices"

	"github.com/varve/varve/compaction"
	"github.com/varve/varve/internal/format/catalog"
	"github.com/varve/varve/lsm/internal/tablecache"
	"github.com/varve/varve/manifest"
)

// openTables returns a table cache with a catalog of its own, whose version is v. A cache
// deletes the tables that are not in its catalog's version as it closes, and those of v
// must stay until the manifest has been replaced.
func (r *repairer) openTables(v *manifest.Version) (*tablecache.Set, error) {
	return tablecache.NewSet(catalog.New(r.dir, v), r.Limits)
}

// disordered reports whether an old version of a key lies above a newer one. That
// happens when a write is lost that a half-done compaction had already copied to a deeper
// level: the upper table may be left with only an older version.
func (r *repairer) disordered(v *manifest.Version) (bool, error) {
	set, err := r.openTables(v)
	if err != nil {
		return false, err
	}
	defer set.Close()
	return damage(tablecache.VerifyOrder(r.ctx, set.Acquire(v.Runs()...), ""))
}

// mergeAll merges the tables of v, which may lie in no order, into one run. Only
// sequence numbers say which version is the newest.
func (r *repairer) mergeAll(v *manifest.Version) (*manifest.Version, error) {
	all := slices.Clone(v.Level0)
	for _, run := range v.Deeper {
		all = append(all, run...)
	}
	set, err := r.openTables(v)
	if err != nil {
		return nil, err
	}
	defer set.Close()
	merged := &manifest.Version{FlushedSeq: v.FlushedSeq}
	inputs := set.Acquire(packRuns(all)...)
	r.Output.Values = set.ValueFile
	merged.Deeper[manifest.Levels-1], err = r.write(compaction.Merge{
		Inputs: tablecache.Cursors(inputs), Spans: tablecache.Coverers(inputs), Progress: r.checkCanceled,
	}.Run)
	return merged, err
}

// packRuns arranges tables in as few runs as possible. Taken in the order of their
// first keys, each table extends the run that ends first, or else starts a new one.
func packRuns(all []*manifest.Table) []manifest.Run {
	all = slices.Clone(all)
	slices.SortFunc(all, func(a, b *manifest.Table) int { return bytes.Compare(a.Smallest, b.Smallest) })
	var runs runsByEnd
	for _, t := range all {
		if len(runs) > 0 && bytes.Compare(runs.end(0), t.Smallest) < 0 {
			runs[0] = append(runs[0], t)
			heap.Fix(&runs, 0)
		} else {
			heap.Push(&runs, manifest.Run{t})
		}
	}
	return runs
}

// runsByEnd is a heap of runs, with the one whose last key is lowest on top.
type runsByEnd []manifest.Run

func (h runsByEnd) end(i int) []byte   { return h[i][len(h[i])-1].Largest }
func (h runsByEnd) Len() int           { return len(h) }
func (h runsByEnd) Less(i, j int) bool { return bytes.Compare(h.end(i), h.end(j)) < 0 }
func (h runsByEnd) Swap(i, j int)      { h[i], h[j] = h[j], h[i] }
func (h *runsByEnd) Push(run any)      { *h = append(*h, run.(manifest.Run)) }

func (h *runsByEnd) Pop() any {
	last := (*h)[len(*h)-1]
	*h = (*h)[:len(*h)-1]
	return last
}
