// Package versions keeps the present state of a store, and frees what no reader can
// reach any more.
//
// The state is a View, which is the memtables and the tables of one moment, and the
// sequence number of the last visible write. A view never changes. Each change makes
// a new one, and swaps one pointer. That is why a reader needs no lock: it takes a
// reference to the current view, and nothing in that view is freed until it lets go.
//
// This is also where files are deleted. When the last reference to a view goes, the
// view releases its tables, and the table cache deletes those that no other view has.
package versions

import (
	"slices"
	"sync"
	"sync/atomic"

	"github.com/varve/varve/internal/format/catalog"
	"github.com/varve/varve/lsm/internal/tablecache"
	"github.com/varve/varve/manifest"
	"github.com/varve/varve/memtable"
)

// A Set owns the current view, the visible sequence number, the open snapshots, and
// the reference counts of views and memtables. It is safe for any number of goroutines.
//
// Invariants:
//
//   - Every write up to Seq is in the current view, or has been replaced there by a
//     later write in a way that no open snapshot can tell.
//   - Whatever is in a memtable is newer than anything in a table.
//   - An edit is durable in the manifest before any reader sees it.
//   - Nobody ever waits for a reader to let go of a view.
//
// Locks are taken in the order editMu, the catalog's, mu, the table cache's. Only the
// first two are held across a call to the disk. The lock of snapshots stands alone.
type Set struct {
	current atomic.Pointer[View] // nil once closed
	version atomic.Pointer[manifest.Version]
	options Options
	_       [64]byte // Every commit changes seq, so it has a cache line to itself.
	seq     atomic.Uint64
	_       [64]byte

	snapshots snapshotList

	editMu sync.Mutex // held from making an edit until it is installed

	mu        sync.Mutex
	memtables []*sharedMemtable // of the current view, newest first
	freeing   int               // goroutines that are freeing parts of views
	freed     sync.Cond         // signals that freeing has fallen
	heldBytes int64             // of the memtables that any view holds
	recycling bool
	recycled  *memtable.Table // or nil
}

// Options are what a Set works with.
type Options struct {
	Catalog *catalog.Catalog
	Tables  *tablecache.Set
	// Now is the clock for expiry, in Unix milliseconds.
	Now func() int64
	// Installed, if set, is told of each new version, in order, after readers can see it.
	Installed func(*manifest.Version)
	// Pause is nil outside tests.
	Pause func(PausePoint)
}

// New returns a set whose view has the catalog's version, and no memtable.
func New(options Options) *Set {
	s := &Set{options: options}
	s.freed.L = &s.mu
	s.install(options.Catalog.Version(), nil)
	return s
}

// Seq returns the sequence number of the last write that readers may see.
func (s *Set) Seq() uint64 { return s.seq.Load() }

// Publish makes the writes up to seq visible, all at once. They must be in a memtable
// of the current view by now, unless their commit failed and only its numbers are being
// spent. Only the holder of the writer's lock may call it.
func (s *Set) Publish(seq uint64) { s.seq.Store(seq) }

// Version returns the description of the current view's files. It keeps none of them
// from being deleted, so reading them takes a View. It works after Close too.
func (s *Set) Version() *manifest.Version { return s.version.Load() }

// AddMemtable puts a memtable in front of the others. The set owns it from now on,
// and frees it once it has been flushed and no view has it.
func (s *Set) AddMemtable(mem *memtable.Table) {
	s.mu.Lock()
	s.memtables = slices.Concat([]*sharedMemtable{{Table: mem}}, s.memtables)
	s.heldBytes += mem.Bytes()
	old := s.replaceView()
	s.mu.Unlock()
	old.Release()
}

// An Edit is a change to the store's files.
type Edit struct {
	manifest.Edit
	// Flushed, if set, is a memtable whose writes the new tables hold. It leaves the
	// view in the same step as they enter it.
	Flushed *memtable.Table
	// Under, if set, is a table of level 0 that the edit replaces. The new tables take
	// its place in the order of that level, and so go under all that were flushed after
	// it. Otherwise tables that are added to level 0 go on top.
	Under *manifest.Table
}

// Apply makes an edit durable, and then shows it to readers. If it fails, nothing has
// changed for them, and the caller discards the files that the edit would have added.
func (s *Set) Apply(edit Edit) error {
	s.editMu.Lock()
	defer s.editMu.Unlock()
	change := edit.Edit
	if edit.Under != nil {
		// A manifest edit can only add on top, so it adds the newer tables again.
		level0 := s.Version().Level0
		newer := level0[slices.Index(level0, edit.Under)+1:]
		change.Remove = slices.Concat(change.Remove, Numbers(newer))
		change.Tables = slices.Concat(change.Tables, newer)
	}
	return s.options.Catalog.Apply(change, func(v *manifest.Version) { s.install(v, edit.Flushed) })
}

// ShowUnsaved shows readers a version that is not in the manifest. It is for a
// read-only store, whose tables may include scratch files.
func (s *Set) ShowUnsaved(v *manifest.Version) {
	s.editMu.Lock()
	defer s.editMu.Unlock()
	s.install(v, nil)
}

// install makes v current, without the flushed memtable if there is one.
func (s *Set) install(v *manifest.Version, flushed *memtable.Table) {
	s.mu.Lock()
	s.version.Store(v)
	// The old view shares the slice, so it is not changed in place.
	s.memtables = slices.DeleteFunc(slices.Clone(s.memtables), func(m *sharedMemtable) bool { return m.Table == flushed })
	old := s.replaceView()
	if v.FlushedSeq > s.seq.Load() {
		// The tables of an ingestion are newer than any write so far. Their sequence
		// number becomes visible only after their view, so that a reader which sees the
		// number also finds the tables.
		s.seq.Store(v.FlushedSeq)
	}
	s.mu.Unlock()
	old.Release()
	if s.options.Installed != nil {
		s.options.Installed(v)
	}
}

// Close takes away the current view, and closes the table cache. The caller then ends
// the references that it can, and calls AwaitFreeing.
func (s *Set) Close() {
	last := s.current.Swap(nil)
	// The cache closes first, or releasing the last view would delete the store's tables.
	s.options.Tables.Close()
	s.RecycleMemtables(false)
	last.Release()
}

// Numbers returns the file numbers of some tables, as an edit that removes them needs.
func Numbers(tables []*manifest.Table) (numbers []uint64) {
	for _, t := range tables {
		numbers = append(numbers, t.Number)
	}
	return numbers
}
