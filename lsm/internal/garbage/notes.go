package garbage

import (
	"runtime"
	"sync"

	"github.com/varve/varve/manifest"
)

// Notes holds what a store has learned about its tables and does not keep in the
// manifest. The zero value is empty. It is safe for any number of goroutines.
//
// It must be allocated by itself. The cleanup of each table points to it, so if it were
// part of something that leads to the tables, none of that would ever be collected.
type Notes struct {
	pinned notesOf[pinnedGarbage]
	heavy  notesOf[heavyKeys]
}

// notesOf maps tables to notes of one kind. A note does not change once it is set,
// and goes when its table's description is garbage collected. That covers tables
// that are compacted away as well as those that never reach the store.
type notesOf[T any] struct{ byID sync.Map }

func (n *notesOf[T]) set(t *manifest.Table, note *T) {
	_, replaced := n.byID.Swap(t.ID, note)
	if !replaced {
		runtime.AddCleanup(t, func(id uint64) { n.byID.Delete(id) }, t.ID)
	}
}

// get returns nil if t has no note.
func (n *notesOf[T]) get(t *manifest.Table) *T {
	found, _ := n.byID.Load(t.ID)
	note, _ := found.(*T)
	return note
}
