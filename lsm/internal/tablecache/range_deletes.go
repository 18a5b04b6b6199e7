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

// Reset makes r read the range deletes of run, and returns r. It returns nil if the run
// has none.
func (r *Ranges) Reset(run Run) kv.Coverer {
	if run.withRangeDeletes == nil {
		r.run = Run{}
		return nil
	}
	r.run = *run.withRangeDeletes
	return r
}

// Coverers returns a kv.Coverer for each of the runs that has range deletes.
func Coverers(runs []Run) (all []kv.Coverer) {
	for _, run := range runs {
		if run.withRangeDeletes != nil {
			all = append(all, new(Ranges).Reset(run))
		}
	}
	return all
}

// Cover implements kv.Coverer. Where a table's own answer has no bound, the neighbouring
// tables supply one, since they may have other range deletes.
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

// A Probe tells which other tables the keys and range deletes of some runs touch. A
// compaction uses it to skip the lower tables that its upper tables leave unchanged.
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

// Touches reports whether the runs have a key within the bounds of t, or a range delete
// that reaches those bounds or ends at them. It is the test that compaction.Job.Slices
// asks for. After a read error it reports true, which is always safe.
func (p *Probe) Touches(t *manifest.Table) bool {
	e := p.keys.SeekGE(t.Smallest)
	if p.keys.Err() != nil || e != nil && bytes.Compare(e.Key, t.Largest) <= 0 {
		return true
	}
	return slices.ContainsFunc(p.ranges, func(r kv.Coverer) bool {
		c, err := r.Cover(t.Smallest, kv.MaxSeq)
		if err != nil {
			return true
		}
		coversStart := c.Seq > 0
		endsAtStart := bytes.Equal(c.Since, t.Smallest)
		startsWithin := c.Until != nil && bytes.Compare(c.Until, t.Largest) <= 0
		return coversStart || endsAtStart || startsWithin
	})
}

// Covered returns the tables that are wholly hidden, from every reader, by range deletes in
// newer runs. Those tables can be dropped, and Covered does not read them. The runs are
// listed newest first, and the snapshots are ascending.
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
			if whollyCovered(t, newer, seq) {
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

// whollyCovered reports whether, for a reader at seq, every key within the bounds of t is
// under a range delete that is newer than all of t. Different runs may cover different
// parts, so it goes round them until none extends the covered part.
func whollyCovered(t *manifest.Table, ranges []kv.Coverer, seq uint64) bool {
	from, end := t.Smallest, kv.After(t.Largest)
	for moved := true; moved && kv.Below(from, end); {
		moved = false
		for _, r := range ranges {
			// A failure only ends the stretch that is known to be covered.
			_ = spans.Walk(r, from, end, seq, func(c kv.Cover) bool {
				if c.Seq > t.MaxSeq {
					from = bytes.Clone(c.Until)
					moved = true
				}
				return c.Seq > t.MaxSeq
			})
		}
	}
	return !kv.Below(from, end)
}
