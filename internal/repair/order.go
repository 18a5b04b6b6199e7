package repair

import (
	"bytes"
	"slices"

	"github.com/varve/varve/compaction"
	"github.com/varve/varve/internal/catalog"
	"github.com/varve/varve/internal/tables"
	"github.com/varve/varve/manifest"
)

// openTables returns a set for the tables of v. As it closes it deletes any others
// that it has held.
func (r *repairer) openTables(v *manifest.Version) (*tables.Set, error) {
	return tables.NewSet(catalog.New(r.dir, v), r.Limits)
}

// disordered reports whether an old version of a key lies above a newer one. That
// comes of losing a write which a half-done compaction had already copied down.
func (r *repairer) disordered(v *manifest.Version) (bool, error) {
	set, err := r.openTables(v)
	if err != nil {
		return false, err
	}
	defer set.Close()
	return damage(tables.VerifyOrder(r.ctx, set.Acquire(v.Runs()...), ""))
}

// mergeAll merges the tables of v, which may lie in no order, into one run. Only
// sequence numbers say which version is the newest.
func (r *repairer) mergeAll(v *manifest.Version) (*manifest.Version, error) {
	all := slices.Clone(v.Level0)
	for _, run := range v.Deeper {
		all = append(all, run...)
	}
	slices.SortFunc(all, func(a, b *manifest.Table) int { return bytes.Compare(a.Smallest, b.Smallest) })
	var runs []manifest.Run
	for _, t := range all {
		i := slices.IndexFunc(runs, func(run manifest.Run) bool { return bytes.Compare(run[len(run)-1].Largest, t.Smallest) < 0 })
		if i < 0 {
			i, runs = len(runs), append(runs, nil)
		}
		runs[i] = append(runs[i], t)
	}
	set, err := r.openTables(v)
	if err != nil {
		return nil, err
	}
	defer set.Close()
	merged := &manifest.Version{FlushedSeq: v.FlushedSeq}
	inputs := set.Acquire(runs...)
	r.Output.Values = set.ValueFile
	merged.Deeper[manifest.Levels-1], err = r.write(compaction.Merge{
		Inputs: tables.Cursors(inputs), Spans: tables.Coverers(inputs), Progress: r.progress,
	}.Run)
	return merged, err
}
