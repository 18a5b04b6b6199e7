package garbage

import (
	"cmp"
	"math"
	"slices"

	"github.com/varve/varve/kv"
	"github.com/varve/varve/manifest"
	"github.com/varve/varve/sstable"
)

// entryBytes is about what an entry takes in a block, beyond its key and value.
const entryBytes = 5

// A Tally works out the manifest.Garbage of a table as it is written, and
// the table's Notes.
type Tally struct {
	manifest.Garbage
	older    *Estimator // or nil
	table    *sstable.Writer
	rawBytes int64
	first    int64 // expiry, if any

	lastSeq        uint64 // of the entry before
	lastTombstones int64  // the bytes of the tombstones that the current key ends with so far
	pinned         pinnedGarbage
	hidden         hiddenBytes
	heavy          heavyKeys
}

// NewTally returns the tally of a table that is about to be written. The estimator may be nil.
func NewTally(older *Estimator, table *sstable.Writer) Tally {
	g := Tally{older: older, table: table, heavy: heavyKeys{aboveBytes: math.MaxInt64}}
	if older != nil {
		g.heavy.aboveBytes = older.heavyBytes
	}
	return g
}

// Add counts an entry that points to some bytes of a value file. Unless deletedAt is
// zero, one of the table's own range deletes covers it from that sequence number.
func (g *Tally) Add(e *kv.Entry, apart int64, newKey bool, deletedAt uint64) {
	raw := int64(len(e.Key) + len(e.Value) + entryBytes)
	g.rawBytes += raw
	if apart > 0 {
		g.heavy.add(e.Key, apart)
	}
	if newKey {
		g.pinned.traceBytes += g.lastTombstones
	}
	if newKey || e.Kind != kv.Delete {
		g.lastTombstones = 0
	}
	replacedAt := deletedAt
	if !newKey && (deletedAt == 0 || g.lastSeq < deletedAt) {
		replacedAt = g.lastSeq
	}
	g.lastSeq = e.Seq
	if replacedAt == 0 {
		g.older.sampleKey(e, &g.hidden)
	}
	dead := replacedAt != 0 || e.Kind == kv.Delete
	if !dead && !e.Kind.Expires() {
		return
	}
	const block = 2048 // which the table's size may not take in yet
	weight := apart + max(raw*min(g.table.Size()+block, g.rawBytes)/g.rawBytes, 1)
	if replacedAt != 0 {
		g.pinned.versions.add(pinnedBytes{from: e.Seq, until: replacedAt, bytes: weight})
	}
	if e.Kind == kv.Delete {
		g.lastTombstones += weight
	}
	if dead {
		g.DeadBytes += weight
		return
	}
	if len(g.Expiring) == 0 || e.Expiry() < g.first {
		g.first = e.Expiry()
	}
	g.Expiring = append(g.Expiring, manifest.Expiry{At: e.Expiry(), Bytes: weight})
	if len(g.Expiring) >= 4096 {
		g.Expiring = coarsen(g.Expiring, 1024)
	}
}

// AddFragment counts a fragment of range deletes.
func (g *Tally) AddFragment(f kv.Fragment) {
	g.DeadBytes += int64(len(f.Start) + len(f.End) + 16)
	g.older.estimateRange(f, &g.hidden)
}

// Finish completes the description of the table.
func (g *Tally) Finish(t *manifest.Table) {
	if len(g.Expiring) > 0 {
		g.Expiring = slices.Concat([]manifest.Expiry{{At: g.first}}, coarsen(g.Expiring, 24))
	}
	g.HiddenBytes = g.hidden.total
	t.Garbage = g.Garbage
	if g.older == nil {
		return
	}
	if len(g.heavy.keys) > 0 {
		g.older.notes.heavy.set(t, new(g.heavy))
	}
	pinned := g.pinned
	pinned.traceBytes += g.lastTombstones
	if t.Spans > 0 { // without range deletes, all that a table hides counts as garbage anyway
		pinned.versions.parts = append(pinned.versions.parts, g.hidden.sample.parts...)
	}
	if len(pinned.versions.parts) > 0 || pinned.traceBytes > 0 {
		g.older.notes.pinned.set(t, &pinned)
	}
}

// coarsen sorts expiries, and joins light ones into about n steps. Each has the
// latest time of its parts, so bytes are never taken to be dead too early.
func coarsen(all []manifest.Expiry, n int64) []manifest.Expiry {
	slices.SortFunc(all, func(a, b manifest.Expiry) int { return cmp.Compare(a.At, b.At) })
	var total int64
	for _, e := range all {
		total += e.Bytes
	}
	steps := all[:1]
	for _, e := range all[1:] {
		if last := &steps[len(steps)-1]; last.At == e.At || last.Bytes+e.Bytes <= total/n {
			last.At, last.Bytes = e.At, last.Bytes+e.Bytes
		} else {
			steps = append(steps, e)
		}
	}
	return steps
}
