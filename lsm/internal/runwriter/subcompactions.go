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

// WriteMerges is Write for a merge in parts, which are cut just after each of the
// keys and run side by side. Merge is called once for each part.
func (o Output) WriteMerges(cuts [][]byte, merge func() compaction.Merge) (Written, error) {
	slices.SortFunc(cuts, bytes.Compare)
	merges := []compaction.Merge{merge()}
	for _, key := range slices.CompactFunc(cuts, bytes.Equal) {
		last, cut := &merges[len(merges)-1], kv.After(key[:min(len(key), kv.MaxKeyBytes)])
		if bytes.Compare(last.Start, cut) < 0 && kv.Below(cut, last.End) {
			next := merge()
			next.Start, last.End = cut, cut
			merges = append(merges, next)
		}
	}
	parts, errs := make([]Written, len(merges)), make([]error, len(merges))
	var wg sync.WaitGroup
	for i, m := range merges[1:] {
		wg.Go(func() { parts[i+1], errs[i+1] = o.Write(m.Run) })
	}
	parts[0], errs[0] = o.Write(merges[0].Run)
	wg.Wait()
	var all Written
	for _, part := range parts {
		all = Written{append(all.Run, part.Run...), append(all.Names, part.Names...), all.Size + part.Size}
	}
	if err := errors.Join(errs...); err != nil {
		o.Catalog.Discard(all.Names...)
		return Written{}, err
	}
	return all, nil
}

// Cuts returns keys that share out what runs hold in [start, end) among at most
// some workers, each of which gets a table's worth. It is an estimate, and
// ignores what cannot be read.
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
				samples, total = append(samples, s), total+s.bytes
			}
		}
	}
	slices.SortFunc(samples, func(a, b sample) int { return bytes.Compare(a.key, b.key) })
	parts, sum := min(workers, int(total)/int(o.TableBytes)), 0.0
	for _, s := range samples {
		if sum += s.bytes; len(cuts)+1 < parts && sum >= total*float64(len(cuts)+1)/float64(parts) {
			cuts = append(cuts, s.key)
		}
	}
	return cuts
}
