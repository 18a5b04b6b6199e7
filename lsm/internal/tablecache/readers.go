package tablecache

import (
	"github.com/varve/varve/internal/base/cache"
	"github.com/varve/varve/manifest"
	"github.com/varve/varve/sstable"
)

// Reader returns a reader of the table, which is good while the table is held.
// Eviction only drops the set's pointer to a reader, so its users keep it alive.
func (t *Table) Reader() (*sstable.Reader, error) {
	if r := t.reader.Load(); r != nil {
		t.touch()
		return r, nil
	}
	return t.load()
}

// readerFor is Reader for a lookup that is under way, which must not keep the
// cache pinned while the table is opened.
func (t *Table) readerFor(l *sstable.Lookup) (r *sstable.Reader, err error) {
	if r := t.reader.Load(); r != nil {
		t.touch()
		return r, nil
	}
	l.Unpinned(func() { r, err = t.load() })
	return r, err
}

// load opens the table. Readers that miss at once each do so, so that none waits
// for a read that is stuck.
func (t *Table) load() (*sstable.Reader, error) {
	s := t.set
	r, err := sstable.Open(sstable.Table{
		File: tableFile{t.own, t}, Size: t.Size, Name: s.catalog.Join(t.own.name()),
		ID: t.ID, Cache: s.cache, Seq: loadSeq(t.Table),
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
	s.evictReaders()
	t.reader.Store(r)
	s.loaded.add(t)
	return r, nil
}

// evictReaders brings the roots within their limit. It needs s.mu.
func (s *Set) evictReaders() {
	for s.rootBytes > s.limits.RootBytes && len(s.loaded.items) > 0 {
		s.unload(s.loaded.victim())
	}
}

// unload drops the reader of t, if it has one. It needs s.mu.
func (s *Set) unload(t *Table) {
	if r := t.reader.Swap(nil); r != nil {
		s.rootBytes -= r.HeapBytes()
		s.loaded.remove(t)
	}
}

// loadSeq returns the sstable.Table.Seq of t.
func loadSeq(t *manifest.Table) uint64 {
	if t.Receipt.ID == 0 {
		return 0
	}
	return t.MaxSeq
}

// pageIDs is a run of ids in the cache.
type pageIDs struct{ first, count uint64 }

// A tableFile is what sstable.Open is given to read. Through its other methods,
// Open learns what the set knows of the table.
type tableFile struct {
	*file
	table *Table
}

// ReservePages returns the same ids each time that the table is opened, so that
// a new reader finds the pages that an evicted one cached.
func (f tableFile) ReservePages(c *cache.Cache, n uint64) uint64 {
	f.set.mu.Lock()
	defer f.set.mu.Unlock()
	if f.table.pageIDs.count != n {
		f.table.pageIDs = pageIDs{first: c.Reserve(n), count: n}
	}
	return f.table.pageIDs.first
}

// Bounds returns the manifest's copies of the smallest and the largest key.
func (f tableFile) Bounds() (smallest, largest []byte) { return f.table.Smallest, f.table.Largest }

// RootShare returns the table's part of the memory for roots, by its size.
func (f tableFile) RootShare() int64 {
	s := f.set
	s.mu.Lock()
	defer s.mu.Unlock()
	return int64(float64(s.limits.RootBytes) * float64(f.meta.Size) / float64(max(s.tableBytes, 1)))
}
