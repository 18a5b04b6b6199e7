package memtable

import "github.com/varve/varve/internal/base/offheap"

// A prefetcher speeds up a long forward walk, such as a flush, which would otherwise
// miss the processor's cache for each node and then for its value. The links of one
// higher level cut the way ahead into short runs of nodes. The prefetcher walks those
// side by side, so that their misses overlap. It only gives hints, and cannot change
// what a cursor yields.
type prefetcher struct {
	steps int // since the last seek, or the last step between neighbours in the arena
	until ref // the node at which to prefetch again, or zero
}

const (
	prefetchAfter = 128 // steps that a walk takes before it counts as long
	prefetchLevel = 2   // the level whose links bound the runs, of about 16 nodes each
	prefetchLanes = 32  // runs that are walked side by side
	prefetchLines = 3   // cache lines of each version, which is enough for most values
	nearbyUnits   = 64  // nodes closer than this are neighbours in the arena
)

// passed tells p of a step forward.
func (p *prefetcher) passed(t *Table, node, next ref) {
	if next > node && next-node < nearbyUnits {
		// Keys that came in order lie in order, and the processor prefetches those itself.
		p.steps, p.until = 0, 0
		return
	}
	p.steps++
	if p.steps == prefetchAfter {
		var before [maxHeight]ref
		t.search(t.key(node), &before)
		p.warm(t, before[prefetchLevel])
	} else if node == p.until {
		p.warm(t, node)
	}
}

// warm prefetches the nodes and newest versions of the next prefetchLanes runs. The
// node from must reach prefetchLevel.
func (p *prefetcher) warm(t *Table, from ref) {
	var lanes [prefetchLanes]struct{ at, end ref }
	n := 0
	for ; n < len(lanes) && from != 0; n++ {
		lanes[n].at = t.next(from, 0)
		from = t.next(from, prefetchLevel)
		lanes[n].end = from
		if lanes[n].at == 0 {
			break
		}
	}
	p.until = from
	for n > 0 {
		left := 0
		for _, l := range lanes[:n] {
			version := t.newest(l.at).offset()
			for line := range prefetchLines {
				offheap.Prefetch(&t.arena[min(version+cacheLineBytes*line, len(t.arena)-1)])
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
