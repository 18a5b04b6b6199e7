// Package tables manages the tables of an open store: which are open, mapped
// and in use, how a run of them is read, and how new ones are written.
package tables

import (
	"errors"
	"sync"
	"sync/atomic"

	"github.com/varve/varve/internal/catalog"
	"github.com/varve/varve/internal/epoch"
	"github.com/varve/varve/manifest"
	"github.com/varve/varve/sstable"
)

// ErrClosed means that the store is closed.
var ErrClosed = errors.New("varve: closed")

// Limits bound what a Set holds.
type Limits struct {
	CacheBytes int64
	RootBytes  int64 // for the roots of indexes
	OpenFiles  int
	// MapBytes is the size of store up to which tables are mapped. A page fault
	// blocks a thread without the scheduler knowing, so pread wins beyond memory.
	MapBytes int64
}

// A Set is the tables that some reader may use. It is safe for any number of
// goroutines, and reads of open tables take no lock.
type Set struct {
	catalog *catalog.Catalog
	limits  Limits
	cache   *sstable.Cache
	gate    *epoch.Gate // guards reads of open files

	// closing is held, shared, from deciding to delete a file until it is gone.
	closing sync.RWMutex

	mu        sync.Mutex
	closed    bool
	tables    map[uint64]*Table
	bytes     int64 // of tables
	open      map[*Table]bool
	loaded    map[*Table]bool
	rootBytes int64
}

// A Table is a table in a Set.
type Table struct {
	*manifest.Table
	set    *Set
	refs   int // under set.mu
	reader atomic.Pointer[sstable.Reader]
	file   atomic.Pointer[openFile]
}

// A Run is a manifest.Run that can be read.
type Run struct {
	manifest.Run
	Tables []*Table
}

// NewSet returns an empty set.
func NewSet(c *catalog.Catalog, limits Limits) (*Set, error) {
	cache, err := sstable.NewCache(limits.CacheBytes)
	if err != nil {
		return nil, err
	}
	return &Set{
		catalog: c, limits: limits, cache: cache, gate: epoch.New(),
		tables: map[uint64]*Table{}, open: map[*Table]bool{}, loaded: map[*Table]bool{},
	}, nil
}

// Cache returns the cache that the tables share.
func (s *Set) Cache() *sstable.Cache { return s.cache }

// Usage returns the memory taken by the roots of indexes, and the size of the
// tables, including those that only old readers still hold.
func (s *Set) Usage() (rootBytes, diskBytes int64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.rootBytes, s.bytes
}

// Acquire keeps tables from deletion until Release. They must be new, or held.
func (s *Set) Acquire(runs ...manifest.Run) []Run {
	s.mu.Lock()
	defer s.mu.Unlock()
	wasMapping := s.mapping()
	held := make([]Run, len(runs))
	for i, run := range runs {
		held[i] = Run{run, make([]*Table, len(run))}
		for j, meta := range run {
			t := s.tables[meta.Number]
			if t == nil {
				t = &Table{Table: meta, set: s}
				s.tables[meta.Number] = t
				s.bytes += meta.Size
			}
			t.refs++
			held[i].Tables[j] = t
		}
	}
	if wasMapping && !s.mapping() {
		s.closeFiles(s.unlinkFiles(len(s.open)))
	}
	return held
}

func (s *Set) mapping() bool { return s.bytes <= s.limits.MapBytes }

// Release undoes Acquire, and deletes the tables that nothing holds any more:
// the store holds those of its current version until the set is closed.
func (s *Set) Release(runs []Run) {
	s.closing.RLock()
	defer s.closing.RUnlock()
	var dead []*Table
	s.mu.Lock()
	for _, run := range runs {
		for _, t := range run.Tables {
			if t.refs--; t.refs == 0 && !s.closed {
				dead = append(dead, t)
			}
		}
	}
	s.mu.Unlock()
	s.delete(dead)
}

func (s *Set) delete(dead []*Table) {
	if len(dead) == 0 {
		return
	}
	var files []*openFile
	var names []string
	s.mu.Lock()
	for _, t := range dead {
		delete(s.tables, t.Number)
		s.bytes -= t.Size
		s.unload(t)
		files, names = s.unlinkFile(t, files), append(names, t.name())
	}
	s.mu.Unlock()
	s.closeFiles(files)
	s.catalog.Discard(names...)
}

// Close closes the files, deletes the tables that are not in the catalog's
// version, and frees the cache. Reads then fail with ErrClosed.
func (s *Set) Close() {
	s.closing.Lock()
	defer s.closing.Unlock()
	s.mu.Lock()
	s.closed = true
	files := s.unlinkFiles(len(s.open))
	for _, t := range s.catalog.Version().Tables {
		delete(s.tables, t.Number)
	}
	var dead []*Table
	for _, t := range s.tables {
		dead = append(dead, t)
	}
	s.mu.Unlock()
	s.closeFiles(files)
	s.delete(dead)
	s.cache.Close()
}

func (t *Table) name() string { return catalog.Table.Name(t.Number) }

// Reader returns a reader of the table, which is good while the table is held.
func (t *Table) Reader() (*sstable.Reader, error) {
	if r := t.reader.Load(); r != nil {
		return r, nil
	}
	return t.load()
}

func (t *Table) load() (*sstable.Reader, error) {
	s := t.set
	r, err := sstable.Open(sstable.Table{File: t, Size: t.Size, Name: s.catalog.Join(t.name()), ID: t.ID, Cache: s.cache})
	if err != nil {
		return nil, err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if other := t.reader.Load(); other != nil {
		return other, nil
	}
	s.rootBytes += r.HeapBytes()
	for victim := range s.loaded { // in a random order
		if s.rootBytes <= s.limits.RootBytes {
			break
		}
		s.unload(victim)
	}
	t.reader.Store(r)
	s.loaded[t] = true
	return r, nil
}

func (s *Set) unload(t *Table) {
	if r := t.reader.Swap(nil); r != nil {
		s.rootBytes -= r.HeapBytes()
		delete(s.loaded, t)
	}
}
