package memtable

import (
	"slices"
	"sort"
	"sync/atomic"
)

// An order is what a cursor merges: the sorted runs of a table's first nodes and, while the
// table is being scanned, the skiplist of all the others.
//
// The runs are oldest first, and each starts in Table.nodes where the one before ends. If
// there is no skiplist, the nodes after the last run are unsorted. The writer keeps those
// few, and a cursor that needs them sorts them itself.
type order struct {
	runs   []*run
	sorted int    // how many nodes the runs have
	prefix []byte // starts every key of the runs
	// list is nil, or has every later node that was published while this was the table's
	// order. Only the writer adds a run to an order that has a list.
	list *skiplist
}

const (
	// The writer makes a run once so many nodes are unsorted, or they take so many
	// bytes. They are then still in the processor's cache, which makes the sort cheap.
	// The largest memtable of a store has under 400 such runs.
	runNodes = 4096
	runBytes = 1 << 20
)

// with returns o with one more run, and no skiplist.
func (o *order) with(r *run) *order {
	prefix := r.prefix
	if len(o.runs) > 0 {
		prefix = commonPrefix(o.prefix, prefix)
	}
	return &order{runs: append(slices.Clip(o.runs), r), sorted: r.end(), prefix: prefix}
}

// has reports whether o has the first so many nodes. They must have been counted before o
// was loaded from the table.
func (o *order) has(keys int) bool { return o.sorted >= keys || o.list != nil }

// listOf returns the skiplist if it has any of the first so many nodes, and otherwise nil.
func (o *order) listOf(keys int) *skiplist {
	if o.sorted >= keys {
		return nil
	}
	return o.list
}

// runsOf returns the runs that have any of the first so many nodes.
func (o *order) runsOf(keys int) []*run {
	n := len(o.runs)
	for n > 0 && o.runs[n-1].first >= keys {
		n--
	}
	return o.runs[:n]
}

// link puts Table.nodes[n], which is about to be published, in the skiplist if cursors have
// been needing the newest nodes. It is the writer's. Keys that all come in order need no list.
func (t *Table) link(n int) {
	if t.list != nil && t.list.isFull() {
		t.retireList()
	}
	if t.list == nil && t.listWanted.Load() && t.ascending.Load() != allNodes {
		t.startList(n)
	}
	if t.list != nil {
		t.list.insert(t.nodes[n], t.nextRandom())
	}
}

// startList gives the table an empty skiplist, for the nodes after the first so many.
func (t *Table) startList(keys int) {
	// Another list will follow this one only if a cursor asks again.
	t.listWanted.Store(false)
	t.list = newSkiplist(t)
	for swapped := false; !swapped; {
		old := t.order.Load()
		listed := *t.extendTo(old, keys)
		listed.list = t.list
		swapped = t.order.CompareAndSwap(old, &listed)
	}
}

// retireList replaces the skiplist with a run of its nodes. Cursors may go on reading it.
func (t *Table) retireList() {
	nodes := t.list.appendNodes(make([]ref, 0, t.list.nodes), nil, nil)
	r := t.fencedRun(t.order.Load().sorted, nodes)
	t.list = nil
	for swapped := false; !swapped; { // A join may end meanwhile.
		old := t.order.Load()
		swapped = t.order.CompareAndSwap(old, old.with(r))
	}
}

// sortIfDue makes a run of the unsorted nodes, if there are enough. It is the writer's.
func (t *Table) sortIfDue(keys int) {
	sorted := max(t.order.Load().sorted, t.sortedAsTheyStand(keys))
	if sorted >= keys || t.list != nil {
		return
	}
	// The next batch must not take the unsorted nodes past what one run can have.
	if keys-sorted > runNodes-batchNodes || t.front-t.nodes[sorted].offset() >= runBytes {
		t.orderOf(keys)
	}
}

// orderForReader is orderOf, and asks the writer for a skiplist if the runs were not enough.
func (t *Table) orderForReader(keys int) *order {
	o := t.order.Load()
	// The flag is tested first so that scans do not all write to one cache line.
	if o.sorted < keys && !t.listWanted.Load() {
		t.listWanted.Store(true)
	}
	if !o.has(keys) && len(o.runs) > 1 {
		// Whoever adds runs helps to join them, or readers that never seek would pile them up.
		t.noteSeek(keys)
	}
	return t.orderOf(keys)
}

// orderOf returns an order of at least the first so many nodes. If it has to make one, it
// offers that to the table. Another goroutine may have changed the table's order first,
// and then the new one serves only the caller, who therefore never has to wait or retry.
func (t *Table) orderOf(keys int) *order {
	old := t.order.Load()
	o := t.extendTo(old, keys)
	if o != old {
		t.order.CompareAndSwap(old, o)
	}
	return o
}

// sortedAsTheyStand returns how many of the first so many nodes came in order, and so make
// a run with no sort and no copy. A few that came so by chance are not worth a run.
func (t *Table) sortedAsTheyStand(keys int) int {
	const fewNodes = 64
	ascending := int(t.ascending.Load())
	if ascending < min(keys, fewNodes) {
		return 0
	}
	return min(keys, ascending)
}

// extendTo returns o, with more runs if it lacks any of the first so many nodes.
func (t *Table) extendTo(o *order, keys int) *order {
	for !o.has(keys) {
		if ascending := t.sortedAsTheyStand(keys); ascending > o.sorted {
			// No other run is made before this one has all such nodes, so none is lost.
			o = new(order).with(t.newRun(0, t.nodes[:ascending]))
		} else {
			o = o.with(t.sortedRun(o.sorted, min(keys, o.sorted+runNodes)))
		}
	}
	return o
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
