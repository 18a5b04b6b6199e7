package tablecache

import (
	"github.com/varve/varve/internal/base/cache"
	"github.com/varve/varve/manifest"
	"github.com/varve/varve/sstable"
)

// Reader returns a reader of the table, which is valid while the table is held. Eviction
// only drops the set's pointer to a reader, so it does not disturb those who are using it.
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

// load opens the table. Goroutines that miss at the same time each open it, so that none
// waits for another's read, which may be stuck. The first to finish is kept.
func (t *Table) load() (*sstable.Reader, error) {
	s := t.set
	r, err := sstable.Open(sstable.Table{
		File: tableFile{t.file, t}, Size: t.Size, Name: s.catalog.Join(t.file.name()),
		ID: t.ID, Cache: s.cache, Seq: ingestSeq(t.Table),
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

// ingestSeq returns the sequence number that all of t's entries take if t came from a bulk
// load, and otherwise zero. It is the value for sstable.Table.Seq.
func ingestSeq(t *manifest.Table) uint64 {
	if t.Receipt.ID == 0 {
		return 0
	}
	return t.MaxSeq
}

// pageIDs is the range of ids under which a table's pages are in the block cache.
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
