package memtable

import (
	"sync"

	"github.com/varve/varve/internal/base/offheap"
)

// A faulter takes the page faults of a new table on another core, a little ahead of the
// writer. They were a seventh of the writer's time in a fill of 5 million keys, and most
// of it in a fill of one memtable. A table that reuses memory has few faults to take, and
// its faulter is never due.
type faulter struct {
	active bool
	// The arena below front, and from back on, has been touched or is being faulted in.
	front, back int
	// running is locked for the life of the faulter's goroutine. It has at most one.
	running sync.Mutex
}

const (
	// The faulter starts at an end of the arena once the writer has used faultAheadBytes
	// there, so a small store takes no more memory than it uses. It then stays between
	// one and two times that far ahead.
	faultAheadBytes = offheap.HugePageBytes
	// pageBytes is a multiple of every system's small page.
	pageBytes = 64 << 10
)

// begin activates f for a new arena of the given size.
func (f *faulter) begin(arenaBytes int) {
	f.front, f.back = 2*faultAheadBytes, arenaBytes-2*faultAheadBytes
	f.active = f.front < f.back
}

// isDue reports whether the writer, whose free space is [front, back), has come near
// memory that has not been faulted in.
func (f *faulter) isDue(front, back int) bool {
	return f.active && (front > f.front-faultAheadBytes || back < f.back+faultAheadBytes)
}

// wait returns once the faulter's goroutine has no more use for the table's memory.
func (f *faulter) wait() {
	f.running.Lock()
	defer f.running.Unlock()
}

// faultAhead starts to fault in the next piece of the arena, unless the last one is still
// under way. The goroutine ends by itself, and whoever frees or reuses t waits for it.
func (t *Table) faultAhead() {
	f := &t.faulter
	if !f.running.TryLock() {
		return
	}
	var from, to int
	if t.front > f.front-faultAheadBytes {
		from = max(f.front, t.front)
		to = min(from+faultAheadBytes, len(t.arena))
		f.front = to
	} else {
		to = min(f.back, t.back)
		from = max(to-faultAheadBytes, 0)
		f.back = from
	}
	f.active = f.front < f.back
	arenaStart := len(t.memory) - len(t.arena)
	piece := t.memory[(arenaStart+from)&^(pageBytes-1) : arenaStart+to]
	go func() {
		defer f.running.Unlock() // Until then f keeps the table, and so its memory, alive.
		offheap.Populate(piece)
	}()
}
