package memtable

import "github.com/varve/varve/kv"

// Sample gives fn a random few of the entries that a Cursor at seq would yield in
// [start, end), and how many each stands for. A nil end is unbounded. It may miss
// the last few keys added.
func (t *Table) Sample(start, end []byte, seq uint64, fn func(e *kv.Entry, weight float64)) {
	const enough = 400
	t.pendingNodes() // This links all but a few nodes.
	var before [maxHeight]ref
	t.search(start, &before)
	var nodes []ref
	// Each level of the skiplist is a random sample of a quarter of the level below. Use
	// the highest one that has enough nodes in the range.
	level := maxHeight
	for level > 0 && len(nodes) < enough {
		level--
		nodes = nodes[:0]
		for node := t.next(before[level], level); node != 0 && kv.Below(t.key(node), end); node = t.next(node, level) {
			nodes = append(nodes, node)
		}
	}
	var e kv.Entry
	for _, node := range nodes {
		if t.read(node, t.newest(node), seq, &e) != 0 {
			fn(&e, float64(int64(1)<<(2*level)))
		}
	}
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
