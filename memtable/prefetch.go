package memtable

import "github.com/varve/varve/internal/base/offheap"

// A prefetcher speeds up a long walk, such as a flush, which would otherwise
// wait for each node and then for its value. A higher level of the skiplist cuts
// the way ahead into stretches, and it walks those side by side.
type prefetcher struct {
	steps int
	until ref // the end of what is warm, or zero
}

const (
	prefetchAfter = 128 // steps
	prefetchLevel = 2
	prefetchLanes = 32
)

// passed tells p of a step forward.
func (p *prefetcher) passed(t *Table, node, next ref) {
	if next > node && next-node < 64 { // keys that came in order need no help
		p.steps, p.until = 0, 0
	} else if p.steps++; p.steps == prefetchAfter {
		var before [maxHeight]ref
		t.search(t.key(node), &before)
		p.warm(t, before[prefetchLevel])
	} else if node == p.until {
		p.warm(t, node)
	}
}

func (p *prefetcher) warm(t *Table, from ref) {
	var lanes [prefetchLanes]struct{ at, end ref }
	n := 0
	for ; n < len(lanes) && from != 0; n++ {
		lanes[n].at, from = t.next(from, 0), t.next(from, prefetchLevel)
		if lanes[n].end = from; lanes[n].at == 0 {
			break
		}
	}
	p.until = from
	for n > 0 {
		left := 0
		for _, l := range lanes[:n] {
			for at, line := t.newest(l.at).offset(), 0; line < 3; line++ { // enough for most values
				offheap.Prefetch(&t.arena[min(at+64*line, len(t.arena)-1)])
			}
			if next := t.next(l.at, 0); l.at != l.end && next != 0 {
				offheap.Prefetch(&t.arena[next.offset()-unit])
				offheap.Prefetch(&t.arena[next.offset()+nodeBytes+8])
				lanes[left].at, lanes[left].end = next, l.end
				left++
			}
		}
		n = left
	}
}
