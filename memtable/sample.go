package memtable

import (
	"bytes"
	"math/rand/v2"
	"slices"

	"github.com/varve/varve/kv"
)

// Sample gives fn a random few of the entries that a Cursor at seq would yield in
// [start, end), in order, and how many each stands for. A nil end is unbounded.
func (t *Table) Sample(start, end []byte, seq uint64, fn func(e *kv.Entry, weight float64)) {
	const enough = 1000
	keys := t.keysAt(seq)
	var parts [][]ref // of the skiplist and of each run, the nodes in the range
	total := 0
	o := t.orderForReader(keys)
	if len(o.runs) > 1 {
		t.noteSeek(keys)
	}
	if list := o.listOf(keys); list != nil {
		parts = append(parts, list.appendNodes(nil, start, end))
		total = len(parts[0])
	}
	for _, r := range o.runsOf(keys) {
		from, to := t.search(r, start), len(r.nodes)
		if end != nil {
			to = max(from, t.search(r, end))
		}
		parts = append(parts, r.nodes[from:to])
		total += to - from
	}
	interval := max(total/enough, 1)
	nodes := pickOneIn(interval, parts)
	slices.SortFunc(nodes, func(a, b ref) int { return bytes.Compare(t.key(a), t.key(b)) })
	var e kv.Entry
	for _, node := range nodes {
		if t.read(node, t.newest(node), seq, &e) != 0 {
			fn(&e, float64(interval))
		}
	}
}

// pickOneIn takes the parts as one list, and picks a node from each interval of it. The
// place within each interval is random, so that the sample cannot fall in step with a
// pattern of keys. The seed is fixed, so that asking twice gives the same answer.
func pickOneIn(interval int, parts [][]ref) (picked []ref) {
	random := rand.New(rand.NewPCG(1, uint64(interval)))
	next := random.IntN(interval) // counted from the start of the first part
	passed := 0
	for _, part := range parts {
		for next < passed+len(part) {
			picked = append(picked, part[next-passed])
			next = len(picked)*interval + random.IntN(interval)
		}
		passed += len(part)
	}
	return picked
}

// Cuts returns keys that cut t into about n equal parts. They point into t.
func (t *Table) Cuts(n int) (cuts [][]byte) {
	var keys [][]byte
	if n > 1 {
		t.Sample(nil, nil, kv.MaxSeq, func(e *kv.Entry, _ float64) { keys = append(keys, e.Key) })
	}
	for i := 1; i < n && len(keys) > 0; i++ {
		cuts = append(cuts, keys[len(keys)*i/n])
	}
	return cuts
}
