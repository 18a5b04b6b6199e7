package runwriter

import (
	"bytes"
	"errors"
	"slices"
	"sync"

	"github.com/varve/varve/compaction"
	"github.com/varve/varve/kv"
	"github.com/varve/varve/lsm/internal/tablecache"
)

// WriteMerges is Write for a merge that is split into subcompactions, which run in parallel.
// The key range is cut just after each of the cuts, which WriteMerges may reorder. newMerge
// is called once for each part, and must return the same merge with fresh cursors. If any
// part fails, the files of all of them are removed.
func (o Output) WriteMerges(cuts [][]byte, newMerge func() compaction.Merge) (Written, error) {
	merges := splitMerge(cuts, newMerge)
	parts := make([]Written, len(merges))
	errs := make([]error, len(merges))
	var wg sync.WaitGroup
	for i, m := range merges[1:] {
		wg.Go(func() { parts[i+1], errs[i+1] = o.Write(m.Run) })
	}
	parts[0], errs[0] = o.Write(merges[0].Run)
	wg.Wait()

	var all Written
	for _, part := range parts {
		all.Run = append(all.Run, part.Run...)
		all.Names = append(all.Names, part.Names...)
		all.Size += part.Size
	}
	if err := errors.Join(errs...); err != nil {
		o.Catalog.Discard(all.Names...)
		return Written{}, err
	}
	return all, nil
}

// splitMerge returns one or more merges whose key ranges adjoin, in order. It ignores the
// cuts that are repeated or outside the range of the whole.
func splitMerge(cuts [][]byte, newMerge func() compaction.Merge) []compaction.Merge {
	slices.SortFunc(cuts, bytes.Compare)
	merges := []compaction.Merge{newMerge()}
	for _, key := range slices.CompactFunc(cuts, bytes.Equal) {
		last := &merges[len(merges)-1]
		cut := kv.After(key[:min(len(key), kv.MaxKeyBytes)])
		if bytes.Compare(last.Start, cut) < 0 && kv.Below(cut, last.End) {
			next := newMerge()
			next.Start = cut
			last.End = cut
			merges = append(merges, next)
		}
	}
	return merges
}

// Cuts returns keys for WriteMerges that divide what the runs hold in [start, end) about
// evenly. It makes at most one part for each worker, and no part much smaller than a full
// table. It works from samples of the tables' indexes, and ignores what cannot be read.
func (o Output) Cuts(runs []tablecache.Run, start, end []byte, workers int) (cuts [][]byte) {
	const samplesPerTable = 16
	type sample struct {
		key   []byte
		bytes float64
	}
	if workers < 2 || o.OneTable {
		return nil
	}
	var samples []sample
	var total float64
	for _, run := range runs {
		for _, t := range run.Within(start, end).Tables {
			from, to, _ := t.Shares(start, end)
			r, err := t.Reader()
			for i := 0.5; i < samplesPerTable && err == nil; i++ {
				s := sample{bytes: (to - from) * float64(t.Size) / samplesPerTable}
				s.key, err = r.KeyAt(from + (to-from)*i/samplesPerTable)
				samples = append(samples, s)
				total += s.bytes
			}
		}
	}
	slices.SortFunc(samples, func(a, b sample) int { return bytes.Compare(a.key, b.key) })
	parts := min(workers, int(total)/int(o.TableBytes))
	var sum float64
	for _, s := range samples {
		sum += s.bytes
		if len(cuts)+1 < parts && sum >= total*float64(len(cuts)+1)/float64(parts) {
			cuts = append(cuts, s.key)
		}
	}
	return cuts
}
