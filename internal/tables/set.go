// Package tables manages the tables and value files of an open store: which are
// open, mapped and in use, how a run is read, and how new ones are written.
package tables

import (
	"cmp"
	"errors"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/varve/varve/internal/cache"
	"github.com/varve/varve/internal/catalog"
	"github.com/varve/varve/internal/epoch"
	"github.com/varve/varve/internal/meter"
	"github.com/varve/varve/internal/values"
	"github.com/varve/varve/kv"
	"github.com/varve/varve/manifest"
	"github.com/varve/varve/sstable"
)

// ErrClosed means that the store is closed.
var ErrClosed = errors.New("varve: the store is closed, or the snapshot, transaction, iterator or loader has ended")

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
	gate    *epoch.Gate                             // guards reads of open files
	values  atomic.Pointer[map[uint64]*values.File] // replaced, never changed

	// closing is held, shared, from deciding to delete a file until it is gone.
	closing sync.RWMutex

	// handles is held to open or close files. It comes before mu, which writers need
	// and so is never held while the disk is waited for.
	handles sync.Mutex
	open    map[*file]bool

	mu        sync.Mutex
	outgrown  bool // files that are open may be mapped, and should no longer be
	closed    bool
	tables    map[uint64]*Table
	files     map[uint64]*file
	bytes     int64 // of files
	loaded    map[*Table]bool
	rootBytes int64

	valuesChanged bool
}

// A Table is a table in a Set.
type Table struct {
	*manifest.Table
	set    *Set
	refs   int     // under set.mu
	files  []*file // its own, then those that it needs
	reader atomic.Pointer[sstable.Reader]
}

// A Run is a manifest.Run that can be read.
type Run struct {
	manifest.Run
	Tables  []*Table
	spanned *Run // the tables that have range deletes, or nil
}

func (r *Run) add(t *Table) { r.Run, r.Tables = append(r.Run, t.Table), append(r.Tables, t) }

// NewSet returns an empty set.
func NewSet(c *catalog.Catalog, limits Limits) (*Set, error) {
	shared, err := sstable.NewCache(limits.CacheBytes)
	if err != nil {
		return nil, err
	}
	s := &Set{
		catalog: c, limits: limits, cache: shared, gate: epoch.New(),
		tables: map[uint64]*Table{}, files: map[uint64]*file{}, open: map[*file]bool{}, loaded: map[*Table]bool{},
	}
	s.values.Store(&map[uint64]*values.File{})
	return s, nil
}

// Cache returns the cache that the tables share.
func (s *Set) Cache() *sstable.Cache { return s.cache }

func (s *Set) pages() *cache.Cache { return (*cache.Cache)(s.cache) }

// Usage returns the memory taken by the roots of indexes; the size of the files,
// with those that only old readers still hold; and the bytes read from them.
func (s *Set) Usage() (rootBytes, diskBytes, readBytes int64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.rootBytes, s.bytes, s.pages().Meter().Total()[meter.ReadBytes]
}

// ValueFile returns a file that some held table points into.
func (s *Set) ValueFile(number uint64) (*values.File, error) {
	if f := (*s.values.Load())[number]; f != nil {
		return f, nil
	}
	return nil, s.catalog.Missing(catalog.Values.Name(number))
}

// AppendValue appends the value that an entry of a held table points to.
func (s *Set) AppendValue(dst []byte, r *values.Reader, e *kv.Entry) ([]byte, error) {
	p := values.PointerOf(e)
	f, err := s.ValueFile(p.File)
	if err != nil {
		return dst, err
	}
	return r.Append(dst, f, p)
}

// publishValues needs s.mu.
func (s *Set) publishValues() {
	if !s.valuesChanged {
		return
	}
	all := map[uint64]*values.File{}
	for number, f := range s.files {
		if f.values != nil {
			all[number] = f.values
		}
	}
	s.values.Store(&all)
	s.valuesChanged = false
}

// Acquire keeps tables from deletion until Release. They must be new, or held.
func (s *Set) Acquire(runs ...manifest.Run) []Run {
	s.mu.Lock()
	defer s.mu.Unlock()
	wasMapping := s.mapping()
	held := make([]Run, len(runs))
	for i, run := range runs {
		held[i] = Run{Run: run, Tables: make([]*Table, len(run))}
		for j, meta := range run {
			t := s.holdTable(meta)
			if held[i].Tables[j] = t; t.Spans > 0 {
				held[i].spanned = cmp.Or(held[i].spanned, new(Run))
				held[i].spanned.add(t)
			}
		}
	}
	s.publishValues()
	s.outgrown = s.outgrown || wasMapping && !s.mapping()
	return held
}

func (s *Set) holdTable(meta *manifest.Table) *Table {
	t := s.tables[meta.Number]
	if t == nil {
		t = &Table{Table: meta, set: s, files: []*file{s.hold(catalog.Table, meta.File)}}
		for _, f := range meta.Values {
			t.files = append(t.files, s.hold(catalog.Values, f.File))
		}
		if meta.Receipt.ID != 0 {
			t.files = append(t.files, s.hold(catalog.Receipt, meta.Receipt))
		}
		s.tables[meta.Number] = t
	}
	t.refs++
	return t
}

// AssignSeq gives the tables of a bulk load, which nothing else is using, their
// sequence number and its receipt.
func (s *Set) AssignSeq(runs []Run, seq uint64, receipt manifest.File) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, run := range runs {
		for _, t := range run.Tables {
			t.MinSeq, t.MaxSeq, t.Receipt = seq, seq, receipt
			t.files = append(t.files, s.hold(catalog.Receipt, receipt))
			s.unload(t)
		}
	}
}

// Shared reports whether any table of run is held more than once.
func (s *Set) Shared(run manifest.Run) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.ContainsFunc(run, func(t *manifest.Table) bool {
		held := s.tables[t.Number]
		return held != nil && held.refs > 1
	})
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
	outgrown := s.outgrown
	s.outgrown = false
	if s.mu.Unlock(); outgrown {
		s.closeAll()
	}
	s.delete(dead)
}

func (s *Set) closeAll() {
	s.handles.Lock()
	defer s.handles.Unlock()
	s.closeFiles(s.unlinkFiles(len(s.open)))
}

func (s *Set) delete(dead []*Table) {
	if len(dead) == 0 {
		return
	}
	var files []*openFile
	var names []string
	s.handles.Lock()
	s.mu.Lock()
	for _, t := range dead {
		delete(s.tables, t.Number)
		s.unload(t)
		for _, f := range t.files {
			if f.refs--; f.refs == 0 {
				delete(s.files, f.meta.Number)
				s.bytes, s.valuesChanged = s.bytes-f.meta.Size, s.valuesChanged || f.values != nil
				files, names = s.unlinkFile(f, files), append(names, f.name)
			}
		}
	}
	if !s.closed { // or a reader would take a closed store for a damaged one
		s.publishValues()
	}
	s.mu.Unlock()
	s.closeFiles(files)
	s.handles.Unlock()
	s.catalog.Discard(names...)
}

// Close closes the files, deletes the tables that are not in the catalog's
// version, and frees the cache. Reads then fail with ErrClosed.
func (s *Set) Close() {
	s.closing.Lock()
	defer s.closing.Unlock()
	s.mu.Lock()
	s.closed = true
	for _, t := range s.catalog.Version().Tables {
		delete(s.tables, t.Number)
	}
	var dead []*Table
	for _, t := range s.tables {
		dead = append(dead, t)
	}
	s.mu.Unlock()
	s.closeAll()
	s.delete(dead)
	s.cache.Close()
}

// Reader returns a reader of the table, which is good while the table is held.
func (t *Table) Reader() (*sstable.Reader, error) {
	if r := t.reader.Load(); r != nil {
		return r, nil
	}
	return t.load()
}

// readerFor is Reader for a lookup that is under way.
func (t *Table) readerFor(*sstable.Lookup) (*sstable.Reader, error) { return t.Reader() }

func (t *Table) load() (*sstable.Reader, error) {
	s := t.set
	f := t.files[0]
	r, err := sstable.Open(sstable.Table{
		File: f, Size: t.Size, Name: s.catalog.Join(f.name), ID: t.ID, Cache: s.cache, Seq: loadSeq(t.Table),
	})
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

// loadSeq returns the sstable.Table.Seq of t.
func loadSeq(t *manifest.Table) uint64 {
	if t.Receipt.ID == 0 {
		return 0
	}
	return t.MaxSeq
}
