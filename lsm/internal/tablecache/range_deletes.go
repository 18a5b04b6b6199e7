package tablecache

import (
	"bytes"
	"slices"

	"github.com/varve/varve/internal/base/merge"
	"github.com/varve/varve/internal/base/spans"
	"github.com/varve/varve/kv"
	"github.com/varve/varve/manifest"
	"github.com/varve/varve/sstable"
)

// Ranges is a kv.Coverer of the range deletes in a run, for one goroutine.
type Ranges struct {
	run   Run // only the tables that have any
	table sstable.SpanReader
}

// Reset returns r, made to read run, or nil if that has no range deletes.
func (r *Ranges) Reset(run Run) kv.Coverer {
	if r.run = (Run{}); run.spanned == nil {
		return nil
	}
	r.run = *run.spanned
	return r
}

// Coverers returns one for each of the runs that has range deletes.
func Coverers(runs []Run) (all []kv.Coverer) {
	for _, run := range runs {
		if run.spanned != nil {
			all = append(all, new(Ranges).Reset(run))
		}
	}
	return all
}

// Cover implements kv.Coverer.
func (r *Ranges) Cover(key []byte, seq uint64) (c kv.Cover, err error) {
	run := r.run.Run
	i := run.Search(key)
	if i < len(run) && bytes.Compare(run[i].Smallest, key) <= 0 {
		reader, err := r.run.Tables[i].Reader()
		if err == nil {
			c, err = r.table.Cover(reader, key, seq)
		}
		if err != nil {
			return c, err
		}
		if c.Until == nil && i+1 < len(run) {
			c.Until = run[i+1].Smallest
		}
	} else if i < len(run) {
		c.Until = run[i].Smallest
	}
	if len(c.Since) == 0 && i > 0 {
		c.Since = run[i-1].Largest
	}
	return c, nil
}

// A Probe tells which tables the keys and range deletes of some runs touch.
type Probe struct {
	keys   merge.Cursor
	ranges []kv.Coverer
}

// NewProbe returns a probe of runs.
func NewProbe(runs []Run) *Probe {
	p := &Probe{ranges: Coverers(runs)}
	p.keys.Reset(Cursors(runs), kv.AllVersions)
	return p
}

// Touches is what compaction.Job.Slices asks for. In doubt it says yes.
func (p *Probe) Touches(t *manifest.Table) bool {
	if e := p.keys.SeekGE(t.Smallest); p.keys.Err() != nil || e != nil && bytes.Compare(e.Key, t.Largest) <= 0 {
		return true
	}
	return slices.ContainsFunc(p.ranges, func(r kv.Coverer) bool {
		c, err := r.Cover(t.Smallest, kv.MaxSeq)
		return err != nil || c.Seq > 0 || bytes.Equal(c.Since, t.Smallest) || c.Until != nil && bytes.Compare(c.Until, t.Largest) <= 0
	})
}

// Covered returns the tables that range deletes in earlier runs hide, whole, from
// every reader. It reads none of those. Snapshots are ascending.
func Covered(runs []Run, snapshots []uint64) (dead []*manifest.Table) {
	var newer []kv.Coverer
	for _, run := range runs {
		for rest := run.Run; len(rest) > 0 && len(newer) > 0; {
			t := rest[0]
			rest = rest[1:]
			if next, uncovered := nextRangeDelete(newer, t.Smallest); uncovered {
				// No table that starts before the next range delete is covered.
				if next == nil {
					break
				}
				rest = rest[rest.Search(next):]
				continue
			}
			seq := uint64(kv.MaxSeq) // of the oldest reader that sees any of t
			if i, _ := slices.BinarySearch(snapshots, t.MinSeq); i < len(snapshots) {
				seq = snapshots[i]
			}
			if covered(t, newer, seq) {
				dead = append(dead, t)
			}
		}
		newer = append(newer, Coverers([]Run{run})...)
	}
	return dead
}

// nextRangeDelete reports whether key is outside all the range deletes. If so, it
// returns a key before which the next does not start, or nil if there is no next.
func nextRangeDelete(ranges []kv.Coverer, key []byte) (next []byte, uncovered bool) {
	for _, r := range ranges {
		c, err := r.Cover(key, kv.MaxSeq)
		if err != nil || c.Seq > 0 {
			return nil, false
		}
		if c.Until != nil && kv.Below(c.Until, next) {
			next = c.Until
		}
	}
	return next, true
}

func covered(t *manifest.Table, ranges []kv.Coverer, seq uint64) bool {
	from, end := t.Smallest, kv.After(t.Largest)
	for moved := true; moved && kv.Below(from, end); {
		moved = false
		for _, r := range ranges {
			// A failure only ends the stretch that is known to be covered.
			_ = spans.Walk(r, from, end, seq, func(c kv.Cover) bool {
				if c.Seq > t.MaxSeq {
					from, moved = bytes.Clone(c.Until), true
				}
				return c.Seq > t.MaxSeq
			})
		}
	}
	return !kv.Below(from, end)
}
