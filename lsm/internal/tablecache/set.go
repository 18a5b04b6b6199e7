// Package tablecache gives access to the tables and value files of an open store.
//
// A [Set] counts the references to each table, and deletes its files when the last one is
// released. It opens files and tables on demand, and keeps the descriptors, the mappings
// and the memory that they take within [Limits]. Acquiring tables returns them as a [Run],
// which is read with [Find], a [Cursor] and [Ranges]. The Verify functions check a store's
// files against its manifest.
package tablecache

import (
	"cmp"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/varve/varve/internal/base/cache"
	"github.com/varve/varve/internal/base/meter"
	"github.com/varve/varve/internal/format/catalog"
	"github.com/varve/varve/internal/format/values"
	"github.com/varve/varve/kv"
	"github.com/varve/varve/manifest"
	"github.com/varve/varve/sstable"
)

// Limits bound what a Set holds.
type Limits struct {
	CacheBytes int64 // for the block cache
	RootBytes  int64 // for the top-level indexes (roots), which open tables keep on the heap
	// OpenFiles, unless zero, gives the Set a pool of so many files to itself.
	// Otherwise it shares one with the other stores of the process.
	OpenFiles int
	// MapBytes is the size of store up to which tables are mapped, and the most
	// that the Sets of a pool map together. A page fault blocks a thread without
	// the Go scheduler knowing, so pread is faster for a store that exceeds memory.
	MapBytes int64
}

// A Set is the table cache: the tables that some reader may use. It is safe for
// any number of goroutines, and reads of open tables take no lock.
//
//   - A table is in the set from its first Acquire to its last Release, which
//     deletes its files. Only those who hold a table read it.
//   - Its reader, its pages and its file's handle are each cached, and may be
//     evicted at any time. A read that is under way keeps those that it uses.
//   - Locks are taken in the order closing, mu. Writers need mu, so it is never
//     held across a call to the file system. No lock is held across a read.
type Set struct {
	catalog *catalog.Catalog
	limits  Limits // RootBytes is under mu
	cache   *sstable.Cache
	pool    *filePool
	values  sync.Map    // from the number of a value file to its *values.File
	closed  atomic.Bool // set under mu

	// closing is held, shared, from deciding to delete a file until it is gone.
	closing sync.RWMutex

	mu           sync.Mutex
	tables       map[uint64]*Table
	files        map[uint64]*file
	bytes        int64 // of files
	tableBytes   int64 // of those of them that are tables
	cacheDemand  int64 // what those tables would take in the block cache
	mustUnmap    bool  // the store has outgrown MapBytes, and open files may still be mapped
	handles      int   // that are open or being opened, of all the files
	handleClosed sync.Cond
	loaded       clock[*Table] // the tables that have a reader
	rootBytes    int64         // that those readers hold
}

// A Table is a table in a Set.
type Table struct {
	*manifest.Table
	reader atomic.Pointer[sstable.Reader] // or nil; changed under set.mu
	clockEntry
	set        *Set
	file       *file
	otherFiles []*file // its value files and its ingest record

	// Under set.mu:
	refs    int
	pageIDs pageIDs
}

// NewSet returns an empty set, which must be closed.
func NewSet(c *catalog.Catalog, limits Limits) (*Set, error) {
	shared, err := sstable.NewCache(limits.CacheBytes)
	if err != nil {
		return nil, err
	}
	s := &Set{
		catalog: c, limits: limits, cache: shared, pool: processFiles,
		tables: map[uint64]*Table{}, files: map[uint64]*file{},
	}
	s.handleClosed.L = &s.mu
	if limits.OpenFiles > 0 {
		s.pool = newFilePool(limits.OpenFiles)
	}
	s.pool.addSets(+1)
	return s, nil
}

// Cache returns the cache that the tables share.
func (s *Set) Cache() *sstable.Cache { return s.cache }

func (s *Set) pages() *cache.Cache { return (*cache.Cache)(s.cache) }

// Usage returns the memory that the roots of indexes take, the size of the files, and the
// bytes that have been read from them. The size includes the files that have left the
// current version and that only old readers still hold.
func (s *Set) Usage() (rootBytes, diskBytes, readBytes int64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.rootBytes, s.bytes, s.pages().Meter().Total()[meter.ReadBytes]
}

// ValueFile returns a file that some held table points into.
func (s *Set) ValueFile(number uint64) (*values.File, error) {
	if f, ok := s.values.Load(number); ok {
		return f.(*values.File), nil
	}
	return nil, s.catalog.Missing(catalog.Values.Name(number))
}

// AppendValue appends the value that an entry of a held table points to.
func (s *Set) AppendValue(dst []byte, r *values.Reader, e *kv.Entry) ([]byte, error) {
	return s.AppendValueAt(dst, r, values.PointerOf(e))
}

// AppendValueAt is AppendValue for a pointer that has been decoded.
func (s *Set) AppendValueAt(dst []byte, r *values.Reader, p values.Pointer) ([]byte, error) {
	f, err := s.ValueFile(p.File)
	if err != nil {
		return dst, err
	}
	return r.Append(dst, f, p)
}

// Acquire takes a reference to each table of the runs, which keeps it from being deleted
// until Release. Each table must be new or already held, since one whose last reference
// has gone no longer has a file.
func (s *Set) Acquire(runs ...manifest.Run) []Run {
	s.mu.Lock()
	defer s.mu.Unlock()
	wasMapping := s.mayMap()
	held := make([]Run, len(runs))
	for i, run := range runs {
		held[i] = Run{Run: run, Tables: make([]*Table, len(run))}
		for j, meta := range run {
			t := s.holdTable(meta)
			held[i].Tables[j] = t
			if meta.Spans > 0 {
				held[i].withRangeDeletes = cmp.Or(held[i].withRangeDeletes, new(Run))
				held[i].withRangeDeletes.add(t)
			}
		}
	}
	if wasMapping && !s.mayMap() {
		// The next Release closes the mapped files. Callers of Acquire may hold locks,
		// under which the file system should not be called.
		s.mustUnmap = true
	}
	return held
}

// holdTable counts a reference to a table, which may be new. It needs s.mu.
func (s *Set) holdTable(meta *manifest.Table) *Table {
	t := s.tables[meta.Number]
	if t == nil {
		t = &Table{Table: meta, set: s, file: s.hold(catalog.Table, meta.File)}
		for _, f := range meta.Values {
			t.otherFiles = append(t.otherFiles, s.hold(catalog.Values, f.File))
		}
		if meta.Receipt.ID != 0 {
			t.otherFiles = append(t.otherFiles, s.hold(catalog.IngestRecord, meta.Receipt))
		}
		s.tables[meta.Number] = t
		s.tableBytes += meta.Size
		s.addCacheDemand(cachedBytes(meta))
	}
	t.refs++
	return t
}

// cachedBytes estimates how much of the block cache a table would take. A block takes a whole
// page, however few entries fit in it.
func cachedBytes(t *manifest.Table) int64 {
	if t.Entries == 0 {
		return 0
	}
	const overheadBytes = 8 // of an entry: its header, its tag, and its share of the filter and the index
	entryBytes := t.RawBytes/t.Entries + overheadBytes
	if entryBytes > cache.PageBytes {
		return t.Entries * entryBytes
	}
	return (t.Entries/(cache.PageBytes/entryBytes) + 1) * cache.PageBytes
}

// addCacheDemand needs s.mu.
func (s *Set) addCacheDemand(bytes int64) {
	s.cacheDemand += bytes
	s.pages().SetDemand(s.cacheDemand)
}

// AssignSeq gives the tables of a bulk load their sequence number and the ingest record
// that repeats it. Nothing else may be using the tables.
func (s *Set) AssignSeq(runs []Run, seq uint64, ingestRecord manifest.File) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, run := range runs {
		for _, t := range run.Tables {
			t.MinSeq, t.MaxSeq = seq, seq
			t.Receipt = ingestRecord
			t.otherFiles = append(t.otherFiles, s.hold(catalog.IngestRecord, ingestRecord))
			s.unload(t) // A reader that is already open would report the old number.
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

// mayMap reports whether the store is small enough to be mapped. It needs s.mu.
func (s *Set) mayMap() bool { return s.bytes <= s.limits.MapBytes }

// Release undoes Acquire, and deletes the tables that nothing holds any more. The tables
// of the current version are safe, because the store holds them until the set is closed.
func (s *Set) Release(runs []Run) {
	s.closing.RLock()
	defer s.closing.RUnlock()
	if s.closed.Load() {
		return
	}
	var dead []*file
	s.mu.Lock()
	for _, run := range runs {
		for _, t := range run.Tables {
			t.refs--
			if t.refs == 0 {
				dead = s.dropTable(t, dead)
			}
		}
	}
	mustUnmap := s.mustUnmap
	s.mustUnmap = false
	s.mu.Unlock()
	if mustUnmap {
		s.pool.evictSet(s)
	}
	s.deleteFiles(dead)
}

// dropTable takes t out of the set, and appends to dead the files that no other
// table needs. It needs s.mu.
func (s *Set) dropTable(t *Table, dead []*file) []*file {
	delete(s.tables, t.Number)
	s.tableBytes -= t.Size
	s.addCacheDemand(-cachedBytes(t.Table))
	s.unload(t)
	for _, f := range append([]*file{t.file}, t.otherFiles...) {
		f.refs--
		if f.refs > 0 {
			continue
		}
		delete(s.files, f.meta.Number)
		s.bytes -= f.meta.Size
		dead = append(dead, f)
		// After Close, a reader that missed its value file would report damage.
		if !s.closed.Load() {
			s.values.Delete(f.meta.Number)
		}
	}
	return dead
}

// deleteFiles closes and removes files that nothing reads.
func (s *Set) deleteFiles(dead []*file) {
	if len(dead) == 0 {
		return
	}
	s.pool.evictFiles(dead)
	names := make([]string, len(dead))
	s.mu.Lock()
	for i, f := range dead {
		names[i] = f.name()
		for f.handles > 0 { // Another goroutine has evicted it, and is closing it.
			s.handleClosed.Wait()
		}
	}
	s.mu.Unlock()
	s.catalog.Discard(names...)
}

// Close waits for the reads that are under way, closes the files, deletes the
// tables that are not in the catalog's version, and frees the cache. Reads then
// fail with ErrClosed.
func (s *Set) Close() {
	s.closing.Lock()
	defer s.closing.Unlock()
	s.mu.Lock()
	wasClosed := s.closed.Swap(true)
	s.mu.Unlock()
	if wasClosed {
		return
	}
	s.pool.evictSet(s)

	var dead []*file
	s.mu.Lock()
	for s.handles > 0 {
		s.handleClosed.Wait()
	}
	// The tables of the durable version are forgotten first, so that their files stay.
	for _, t := range s.catalog.Version().Tables {
		delete(s.tables, t.Number)
	}
	for _, t := range s.tables {
		dead = s.dropTable(t, dead)
	}
	s.mu.Unlock()
	s.deleteFiles(dead)
	s.pool.addSets(-1)
	s.cache.Close()
}

// Resize changes the limits of the cache and of the roots. The cache never grows
// beyond its first limit.
func (s *Set) Resize(cacheBytes, rootBytes int64) {
	s.mu.Lock()
	s.limits.RootBytes = rootBytes
	s.evictReaders()
	s.mu.Unlock()
	s.pages().Resize(cacheBytes)
}
