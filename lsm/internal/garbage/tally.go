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

// A Tally works out the manifest.Garbage and the Notes of a table while the table is
// written. It must be given every entry and fragment, in order.
type Tally struct {
	manifest.Garbage
	estimator   *Estimator // or nil
	table       *sstable.Writer
	rawBytes    int64 // of the entries so far, before compression
	firstExpiry int64 // valid if Expiring is not empty

	lastSeq        uint64 // of the entry before
	lastTombstones int64  // the bytes of the tombstones that the current key ends with so far
	pinned         pinnedGarbage
	hidden         hiddenBytes
	heavy          heavyKeys
}

// A table's expiry times are kept as a list of steps. While the table is written, the list
// is cut to about workingExpiries whenever it reaches maxExpiries. The manifest gets about
// storedExpiries.
const maxExpiries, workingExpiries, storedExpiries = 4096, 1024, 24

// NewTally returns the tally of a table that is about to be written. The estimator may be nil.
func NewTally(older *Estimator, table *sstable.Writer) Tally {
	g := Tally{estimator: older, table: table, heavy: heavyKeys{aboveBytes: math.MaxInt64}}
	if older != nil {
		g.heavy.aboveBytes = older.heavyBytes
	}
	return g
}

// Add counts an entry. separatedBytes is the stored size of its value if that is in a value
// file, and otherwise zero. Unless deletedAt is zero, one of the table's own range deletes
// covers the entry from that sequence number on.
func (g *Tally) Add(e *kv.Entry, separatedBytes int64, newKey bool, deletedAt uint64) {
	raw := int64(len(e.Key) + len(e.Value) + entryBytes)
	g.rawBytes += raw
	if separatedBytes > 0 {
		g.heavy.add(e.Key, separatedBytes)
	}
	if newKey {
		g.pinned.tombstoneBytes += g.lastTombstones
	}
	if newKey || e.Kind != kv.Delete {
		g.lastTombstones = 0
	}
	// The entry was replaced by a range delete or by the next newer version of its key,
	// whichever came first. If by neither, it is the one that hides what older tables have.
	replacedAt := deletedAt
	if !newKey && (deletedAt == 0 || g.lastSeq < deletedAt) {
		replacedAt = g.lastSeq
	}
	g.lastSeq = e.Seq
	if replacedAt == 0 {
		g.estimator.sampleKey(e, &g.hidden)
	}
	dead := replacedAt != 0 || e.Kind == kv.Delete
	if !dead && !e.Kind.Expires() {
		return
	}
	// The entry's raw size is reduced by the table's compression ratio so far.
	const unwrittenBytes = 2048 // about the current block, which the table's size leaves out
	size := separatedBytes + max(raw*min(g.table.Size()+unwrittenBytes, g.rawBytes)/g.rawBytes, 1)
	if replacedAt != 0 {
		g.pinned.versions.add(pinnedBytes{from: e.Seq, until: replacedAt, bytes: size})
	}
	if e.Kind == kv.Delete {
		g.lastTombstones += size
	}
	if dead {
		g.DeadBytes += size
		return
	}
	g.addExpiry(e.Expiry(), size)
}

// addExpiry counts bytes that will be dead at a given time.
func (g *Tally) addExpiry(at, bytes int64) {
	if len(g.Expiring) == 0 || at < g.firstExpiry {
		g.firstExpiry = at
	}
	g.Expiring = append(g.Expiring, manifest.Expiry{At: at, Bytes: bytes})
	if len(g.Expiring) >= maxExpiries {
		g.Expiring = coarsen(g.Expiring, workingExpiries)
	}
}

// AddFragment counts a fragment of range deletes.
func (g *Tally) AddFragment(f kv.Fragment) {
	const fragmentBytes = 16 // about what a fragment takes beyond its bounds
	g.DeadBytes += int64(len(f.Start) + len(f.End) + fragmentBytes)
	g.estimator.estimateRange(f, &g.hidden)
}

// Finish sets t.Garbage and, if there is an estimator, records the table's notes.
func (g *Tally) Finish(t *manifest.Table) {
	if len(g.Expiring) > 0 {
		// Coarsening delays times, so an empty first step keeps the exact earliest one.
		g.Expiring = slices.Concat([]manifest.Expiry{{At: g.firstExpiry}}, coarsen(g.Expiring, storedExpiries))
	}
	g.HiddenBytes = g.hidden.total
	t.Garbage = g.Garbage
	if g.estimator == nil {
		return
	}
	if len(g.heavy.keys) > 0 {
		g.estimator.notes.heavy.set(t, new(g.heavy))
	}
	pinned := g.pinned
	pinned.tombstoneBytes += g.lastTombstones
	// For a table without range deletes, compaction counts all the hidden bytes as garbage
	// whatever the snapshots, so listing them here would count them twice.
	if t.Spans > 0 {
		pinned.versions.parts = append(pinned.versions.parts, g.hidden.sample.parts...)
	}
	if len(pinned.versions.parts) > 0 || pinned.tombstoneBytes > 0 {
		g.estimator.notes.pinned.set(t, &pinned)
	}
}

// coarsen sorts expiries, and joins small ones into about n steps. Each has the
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
			last.At = e.At
			last.Bytes += e.Bytes
		} else {
			steps = append(steps, e)
		}
	}
	return steps
}
