package memtable

import (
	"slices"
	"sort"
	"sync/atomic"
)

// An order is the sorted runs of a table's first nodes. The runs are oldest first, and
// each starts in Table.nodes where the one before ends. The nodes after the last run are
// unsorted. The writer keeps those few, and a cursor that needs them sorts them itself.
type order struct {
	runs   []*run
	sorted int    // how many nodes the runs have
	prefix []byte // starts every key of the runs
	// lastMayGrow says that the last run may be replaced by a longer one. It is false
	// while that run is being joined to others.
	lastMayGrow bool
}

const (
	// The writer makes a run once so many nodes are unsorted, or they take so many
	// bytes. They are then still in the processor's cache, which makes the sort cheap.
	// The largest memtable of a store has under 400 such runs.
	runNodes = 4096
	runBytes = 1 << 20
	// shortRunNodes is the length up to which a run is copied to take in new nodes. So
	// scans that alternate with single writes do not each leave a run.
	shortRunNodes = 64
)

// with returns o with one more run.
func (o *order) with(r *run) *order {
	prefix := r.prefix
	if len(o.runs) > 0 {
		prefix = commonPrefix(o.prefix, prefix)
	}
	return &order{runs: append(slices.Clip(o.runs), r), sorted: r.end(), prefix: prefix, lastMayGrow: true}
}

// runsOf returns the runs that have any of the first so many nodes.
func (o *order) runsOf(keys int) []*run {
	n := len(o.runs)
	for n > 0 && o.runs[n-1].first >= keys {
		n--
	}
	return o.runs[:n]
}

// sortIfDue makes a run of the unsorted nodes, if there are enough. It is the writer's.
func (t *Table) sortIfDue(keys int) {
	sorted := max(t.order.Load().sorted, t.sortedAsTheyStand(keys))
	if sorted >= keys {
		return
	}
	// The next batch must not take the unsorted nodes past what one run can have.
	if keys-sorted > runNodes-batchNodes || t.front-t.nodes[sorted].offset() >= runBytes {
		t.orderOf(keys)
	}
}

// orderOf returns an order of at least the first so many nodes. If it has to make one, it
// offers that to the table. Another goroutine may have changed the table's order first,
// and then the new one serves only the caller, who therefore never has to wait or retry.
func (t *Table) orderOf(keys int) *order {
	old := t.order.Load()
	o := old
	for o.sorted < keys {
		o = t.extend(o, keys)
	}
	if o != old {
		t.order.CompareAndSwap(old, o)
	}
	return o
}

// sortedAsTheyStand returns how many of the first so many nodes came in order, and so make
// a run with no sort and no copy. A few that came so by chance are not worth a run.
func (t *Table) sortedAsTheyStand(keys int) int {
	ascending := int(t.ascending.Load())
	if ascending < min(keys, shortRunNodes) {
		return 0
	}
	return min(keys, ascending)
}

// extend returns an order that has more of the first so many nodes than o has.
func (t *Table) extend(o *order, keys int) *order {
	if ascending := t.sortedAsTheyStand(keys); ascending > o.sorted {
		return new(order).with(t.newRun(0, t.nodes[:ascending]))
	}
	if last := len(o.runs) - 1; o.lastMayGrow && keys-o.runs[last].first <= shortRunNodes {
		older := order{runs: o.runs[:last], prefix: o.prefix}
		return older.with(t.grownRun(o.runs[last], keys))
	}
	if keys-o.sorted <= shortRunNodes {
		return o.with(t.grownRun(&run{first: o.sorted}, keys))
	}
	return o.with(t.sortedRun(o.sorted, min(keys, o.sorted+runNodes)))
}

// births records when nodes were made, so that a reader at an old sequence number neither
// sorts nor merges the keys that were added after it.
type births struct {
	// seqs has the Seq that made every birthInterval'th node. Each is written before the
	// store to Table.keys that publishes its node.
	seqs []uint64
	// unordered says that some node was made by a lower Seq than an earlier node was.
	// A store never does that, but another user of the package may.
	unordered atomic.Bool
}

const birthInterval = 256

// note records that seq has made Table.nodes[n], and that previous made the node before.
func (b *births) note(n int, seq, previous uint64) {
	if n%birthInterval == 0 {
		b.seqs[n/birthInterval] = seq
	}
	if seq < previous {
		b.unordered.Store(true)
	}
}

// keysAt returns how many nodes a reader at seq must look at. All later ones have only
// versions above seq.
func (t *Table) keysAt(seq uint64) int {
	keys := int(t.keys.Load())
	seqs := t.births.seqs[:(keys+birthInterval-1)/birthInterval]
	if keys == 0 || seqs[len(seqs)-1] <= seq || t.births.unordered.Load() {
		return keys
	}
	return birthInterval * sort.Search(len(seqs), func(i int) bool { return seqs[i] > seq })
}
