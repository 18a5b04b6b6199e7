package compaction

import (
	"math/bits"

	"github.com/varve/varve/internal/format/values"
	"github.com/varve/varve/manifest"
)

// A Census is a summary of a version: how much of its disk space could be freed, and
// how far compaction is behind.
type Census struct {
	Bytes        int64 // of tables and value files
	TableGarbage int64 // that merging tables would free, their values included
	ValueGarbage int64 // in value files, that no table points to
	// Backlog is zero unless a level is several times its target, as after a bulk
	// load. It then grows by one for each further multiple. It needs Policy.JobBytes.
	Backlog float64
}

// Count returns the census of v.
func Count(v *manifest.Version, policy Policy) Census {
	c := policy.count(v)
	if policy.bounded() {
		c.Backlog = newPicker(v, policy).backlog()
	}
	return c
}

// count is Count without the backlog.
func (p *Policy) count(v *manifest.Version) (c Census) {
	var files fileTotals
	for _, t := range v.Tables {
		c.Bytes += t.Size
		c.TableGarbage += p.garbage(t)
		for _, f := range t.Values {
			files.add(f)
		}
	}
	for _, f := range files.slots {
		c.Bytes += f.Size
		c.ValueGarbage += deadBytes(f)
	}
	return c
}

// deadBytes returns the bytes of f that nothing points to. The LiveBytes of f must be
// the total over all tables.
func deadBytes(f manifest.ValueFile) int64 { return max(f.Size-values.OverheadBytes-f.LiveBytes, 0) }

// garbage returns the bytes that merging t to the last level would free, less those that
// snapshots are known to need.
func (p *Policy) garbage(t *manifest.Table) (n int64) {
	if p.Now != 0 {
		n = expiredBytes(t, p.Now)
	}
	if t.MaxSeq <= p.OldestSeq {
		// Every snapshot sees all of t, so none needs what t replaced.
		return n + t.DeadBytes + t.HiddenBytes
	}
	if t.Spans == 0 {
		// Only a merge can tell which of the hidden bytes a snapshot needs, so all of
		// them count. A table with range deletes is better left where it is, since it
		// may later let whole tables be dropped unread.
		n += t.HiddenBytes
	}
	if p.Unpinned != nil {
		n += p.Unpinned(t)
	}
	return n
}

// expiredBytes returns a lower bound on the bytes of t that have expired by now.
func expiredBytes(t *manifest.Table, now int64) (n int64) {
	for _, e := range t.Expiring {
		if e.At <= now {
			n += e.Bytes
		}
	}
	return n
}

func hasExpired(t *manifest.Table, now int64) bool {
	return len(t.Expiring) > 0 && t.Expiring[0].At <= now
}

// A fileTotals adds up the live bytes of each value file, in a hash table with open
// addressing. A census follows every edit, and for 20,000 tables this takes a third
// of the time of Version.ValueFiles.
type fileTotals struct {
	slots []manifest.ValueFile // a power of two of them; an empty one has the Size zero
	files int
}

func (t *fileTotals) add(f manifest.ValueFile) {
	if 2*t.files >= len(t.slots) {
		t.grow()
	}
	const golden = 0x9e3779b97f4a7c15 // the multiplier of Fibonacci hashing
	mask := uint64(len(t.slots) - 1)
	i := f.Number * golden >> bits.LeadingZeros64(mask)
	for t.slots[i].Size != 0 && t.slots[i].Number != f.Number {
		i = (i + 1) & mask
	}
	if t.slots[i].Size == 0 {
		t.slots[i].File = f.File
		t.files++
	}
	t.slots[i].LiveBytes += f.LiveBytes
}

func (t *fileTotals) grow() {
	old := t.slots
	*t = fileTotals{slots: make([]manifest.ValueFile, max(4*len(old), 64))}
	for _, f := range old {
		if f.Size != 0 {
			t.add(f)
		}
	}
}
