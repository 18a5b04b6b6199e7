package memtable

import (
	"bytes"

	"github.com/varve/varve/internal/base/keysort"
	"github.com/varve/varve/internal/base/spare"
)

// A run is a stretch of Table.nodes, sorted by key. It is not empty, and only visits
// changes once a cursor can reach it.
type run struct {
	first  int // where the stretch starts in Table.nodes
	nodes  []ref
	prefix []byte // starts every key of the run
	// fences has the abbreviated key, after prefix, of every fenceInterval'th node. They
	// lie side by side, so most steps of a search touch no node. A run may have none.
	fences []uint64
	// visits is about how many seeks have searched the run. It needs joiner.mu.
	visits int
}

// fenceInterval is the number of refs in a cache line.
const fenceInterval = cacheLineBytes / unit

// end returns where the run's stretch ends in Table.nodes.
func (r *run) end() int { return r.first + len(r.nodes) }

func commonPrefix(a, b []byte) []byte { return a[:keysort.SharedPrefix(a, b)] }

// newRun returns a run of sorted nodes, without fences.
func (t *Table) newRun(first int, nodes []ref) *run {
	// A prefix of both the smallest key and the largest is a prefix of all.
	return &run{first: first, nodes: nodes, prefix: commonPrefix(t.key(nodes[0]), t.key(nodes[len(nodes)-1]))}
}

// sortSpace is the working memory of sortedRun.
type sortSpace struct{ items, scratch [runNodes]keysort.Item }

var sortSpaces spare.List[sortSpace]

// sortedRun returns the run of Table.nodes[from:to], which are at most runNodes.
func (t *Table) sortedRun(from, to int) *run {
	const fewNodes = 256
	var items, scratch []keysort.Item
	if to-from <= fewNodes {
		items = make([]keysort.Item, to-from) // A small store then never needs a sortSpace.
	} else {
		space := sortSpaces.Get()
		if space == nil {
			space = new(sortSpace)
		}
		defer sortSpaces.Put(space)
		items, scratch = space.items[:to-from], space.scratch[:]
	}
	for i, node := range t.nodes[from:to] {
		items[i].ID = uint32(node)
	}
	keysort.SortUsing(items, scratch, func(id uint32) []byte { return t.key(ref(id)) })
	nodes := make([]ref, len(items))
	for i := range items {
		nodes[i] = ref(items[i].ID)
	}
	return t.fencedRun(from, nodes)
}

// fencedRun returns a run of sorted nodes, with fences.
func (t *Table) fencedRun(first int, nodes []ref) *run {
	r := t.newRun(first, nodes)
	r.fences = make([]uint64, 0, len(nodes)/fenceInterval+1)
	for i := 0; i < len(nodes); i += fenceInterval {
		r.fences = append(r.fences, keysort.Abbreviate(t.key(nodes[i]), len(r.prefix)))
	}
	return r
}

// search returns how many of r's keys are below key.
func (t *Table) search(r *run, key []byte) int {
	if !bytes.HasPrefix(key, r.prefix) {
		if bytes.Compare(key, r.prefix) < 0 {
			return 0
		}
		return len(r.nodes)
	}
	if r.fences == nil {
		return t.searchNodes(r.nodes, key)
	}
	below := t.searchFences(r, key)
	if below == 0 {
		return 0
	}
	// The place is after the last fence that is below key, and no later than the next.
	// Those few nodes are loaded together, so that their cache misses overlap.
	from := (below-1)*fenceInterval + 1
	between := r.nodes[from:min(below*fenceInterval, len(r.nodes))]
	for _, node := range between {
		t.prefetchNode(node, len(r.prefix))
	}
	return from + t.searchNodes(between, key)
}

// searchFences returns how many of r's fences are below key, which starts with r.prefix.
func (t *Table) searchFences(r *run, key []byte) int {
	abbreviated := keysort.Abbreviate(key, len(r.prefix))
	low, high := 0, len(r.fences)
	for low < high {
		middle := int(uint(low+high) / 2)
		fence := r.fences[middle]
		if fence < abbreviated || fence == abbreviated && bytes.Compare(t.key(r.nodes[middle*fenceInterval]), key) < 0 {
			low = middle + 1
		} else {
			high = middle
		}
	}
	return low
}

// searchNodes returns how many of some sorted nodes are below key.
func (t *Table) searchNodes(nodes []ref, key []byte) int {
	low, high := 0, len(nodes)
	for low < high {
		middle := int(uint(low+high) / 2)
		if bytes.Compare(t.key(nodes[middle]), key) < 0 {
			low = middle + 1
		} else {
			high = middle
		}
	}
	return low
}
