package memtable

import (
	"bytes"
	"math"
	"math/bits"
	"slices"

	"github.com/varve/varve/internal/base/keysort"
	"github.com/varve/varve/internal/base/offheap"
)

// A merger yields the nodes of several runs in the order of their keys, or in reverse. No
// key is in two runs.
//
// It is a tournament tree of losers, which takes one comparison for each level to replace
// the winner. The tree holds abbreviated keys, so most comparisons touch no node.
type merger struct {
	table *Table
	skip  int // the length of a prefix that all the keys have
	step  int // 1, or -1 in reverse
	heads []head
	// tree[0] is the winner. tree[i] lost the match between the winners of 2i and 2i+1,
	// where len(heads)+n stands for heads[n].
	tree []contender
}

// A head is a merger's place in one run.
type head struct {
	nodes []ref
	at    int
	ahead int // added to at, it gives the node to prefetch
	node  ref // nodes[at], or zero once the run is exhausted
}

// A contender stands for a head in the tree.
type contender struct {
	// rank is the abbreviated key, inverted in reverse, so that the lower always wins.
	// It is the highest number if the run is exhausted.
	rank uint64
	head int
}

// nodesAhead is how many nodes are prefetched beyond one for each run. The runs share them
// by their lengths. With 150 runs, eight for each were a third slower than one, since
// they pushed each other out of the processor's caches.
const nodesAhead = 5

// reset makes m a merger of no runs. The caller adds them, and then calls start.
func (m *merger) reset(t *Table, skip, step int) {
	clear(m.heads) // Otherwise they would keep their runs from being collected.
	m.table, m.skip, m.step = t, skip, step
	m.heads = m.heads[:0]
}

// add includes a run from the node with the given index on, if it has such a node.
func (m *merger) add(r *run, at int) {
	if at < 0 || at >= len(r.nodes) {
		return
	}
	m.heads = append(m.heads, head{nodes: r.nodes, at: at})
}

// start plays the first tournament.
func (m *merger) start() {
	m.prefetchHeads()
	m.tree = slices.Grow(m.tree[:0], len(m.heads))[:len(m.heads)]
	if len(m.heads) > 0 {
		m.tree[0] = m.play(1)
	}
}

// prefetchHeads decides how far ahead of each head to prefetch, and does so that far.
func (m *merger) prefetchHeads() {
	var total int64
	for i := range m.heads {
		total += int64(len(m.heads[i].nodes))
	}
	for i := range m.heads {
		h := &m.heads[i]
		distance := 1 + int(nodesAhead*int64(len(h.nodes))/total)
		h.ahead = distance * m.step
		for n := range distance {
			m.prefetch(h, h.at+n*m.step)
		}
	}
}

// prefetch starts to load a node of h's run, if there is one with that index.
func (m *merger) prefetch(h *head, i int) {
	if uint(i) < uint(len(h.nodes)) {
		m.table.prefetchNode(h.nodes[i], m.skip)
	}
}

// play fills in the losers of the subtree at i, and returns its winner.
func (m *merger) play(i int) contender {
	if n := i - len(m.heads); n >= 0 {
		return contender{rank: m.load(&m.heads[n]), head: n}
	}
	winner, loser := m.play(2*i), m.play(2*i+1)
	if loser.rank < winner.rank || loser.rank == winner.rank && m.winsTie(loser.head, winner.head) {
		winner, loser = loser, winner
	}
	m.tree[i] = loser
	return winner
}

// load sets h.node from h.at, and returns its rank.
func (m *merger) load(h *head) uint64 {
	if uint(h.at) >= uint(len(h.nodes)) {
		h.node = 0
		return math.MaxUint64
	}
	m.prefetch(h, h.at+h.ahead)
	if i := h.at + cacheLineBytes/unit*m.step; uint(i) < uint(len(h.nodes)) {
		// The processor's own prefetching cannot follow so many arrays.
		offheap.PrefetchValue(&h.nodes[i])
	}
	h.node = h.nodes[h.at]
	rank := keysort.Abbreviate(m.table.key(h.node), m.skip)
	if m.step < 0 {
		return ^rank
	}
	return rank
}

// winsTie reports whether head a comes before head b, which has the same rank.
func (m *merger) winsTie(a, b int) bool {
	nodeA, nodeB := m.heads[a].node, m.heads[b].node
	if nodeA == 0 || nodeB == 0 {
		return nodeB == 0
	}
	return bytes.Compare(m.table.key(nodeA)[m.skip:], m.table.key(nodeB)[m.skip:])*m.step < 0
}

// peek returns the node that next would.
func (m *merger) peek() ref {
	if len(m.tree) == 0 {
		return 0
	}
	return m.heads[m.tree[0].head].node
}

// next returns the next node, or zero at the end.
func (m *merger) next() ref {
	tree := m.tree
	if len(tree) == 0 {
		return 0
	}
	winner := tree[0].head
	h := &m.heads[winner]
	node := h.node
	if node == 0 {
		return 0
	}
	h.at += m.step
	rank := m.load(h)
	// The run's new head plays the losers on its way to the root. Who wins is
	// unpredictable, so the two are swapped by arithmetic and not by a branch.
	for i := uint(len(tree)+winner) / 2; i > 0; i /= 2 {
		other := &tree[i]
		_, otherWins := bits.Sub64(other.rank, rank, 0) // The borrow is the comparison.
		if other.rank == rank && m.winsTie(other.head, winner) {
			otherWins = 1
		}
		rankChange := (other.rank ^ rank) & -otherWins
		headChange := (other.head ^ winner) & -int(otherWins)
		other.rank ^= rankChange
		other.head ^= headChange
		rank ^= rankChange
		winner ^= headChange
	}
	tree[0] = contender{rank: rank, head: winner}
	return node
}
