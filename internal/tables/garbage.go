package tables

import (
	"cmp"
	"slices"

	"github.com/varve/varve/kv"
	"github.com/varve/varve/manifest"
	"github.com/varve/varve/sstable"
)

// entryBytes is about what an entry takes in a block, beyond its key and value.
const entryBytes = 5

// A garbageTally works out the manifest.Garbage of a table as it is written.
type garbageTally struct {
	manifest.Garbage
	older    *Scale // or nil
	table    *sstable.Writer
	rawBytes int64
	first    int64 // expiry, if any
}

// add counts an entry that points to some bytes, and may be covered by one of the
// table's own range deletes.
func (g *garbageTally) add(e *kv.Entry, apart int64, newKey, covered bool) {
	raw := int64(len(e.Key) + len(e.Value) + entryBytes)
	if g.rawBytes += raw; newKey && !covered {
		g.older.sample(e.Key, &g.Garbage)
	}
	dead := !newKey || covered || e.Kind == kv.Delete
	if !dead && !e.Kind.Expires() {
		return
	}
	const block = 2048 // which the table's size may not take in yet
	weight := apart + max(raw*min(g.table.Size()+block, g.rawBytes)/g.rawBytes, 1)
	if dead {
		g.DeadBytes += weight
		return
	}
	if len(g.Expiring) == 0 || e.Expiry() < g.first {
		g.first = e.Expiry()
	}
	if g.Expiring = append(g.Expiring, manifest.Expiry{At: e.Expiry(), Bytes: weight}); len(g.Expiring) >= 4096 {
		g.Expiring = coarsen(g.Expiring, 1024)
	}
}

func (g *garbageTally) addFragment(f kv.Fragment) {
	g.DeadBytes += int64(len(f.Start) + len(f.End) + 16)
	g.older.weighRange(f.Start, f.End, &g.Garbage)
}

func (g *garbageTally) finish() manifest.Garbage {
	if len(g.Expiring) > 0 {
		g.Expiring = slices.Concat([]manifest.Expiry{{At: g.first}}, coarsen(g.Expiring, 24))
	}
	return g.Garbage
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
