package versions

import (
	"github.com/varve/varve/internal/base/epoch"
	"github.com/varve/varve/lsm/internal/tablecache"
	"github.com/varve/varve/manifest"
	"github.com/varve/varve/memtable"
)

// A View is the memtables and tables of one moment. Its fields never change, though
// its newest memtable may still be growing. A reference keeps them from being freed.
type View struct {
	Memtables []*memtable.Table // newest first
	Runs      []tablecache.Run  // of Version, newest first
	Version   *manifest.Version

	// refs keeps the memtables, and one reference of tableRefs, which keeps the tables.
	// A get that waits for the disk holds only the second, and so pins no memory.
	refs, tableRefs epoch.RefCount
}

// A sharedMemtable is a memtable, and the number of views that have it.
type sharedMemtable struct {
	*memtable.Table
	views int // under Set.mu
}

// Release drops a reference to v, which may be nil.
func (v *View) Release() {
	if v != nil {
		v.refs.Unref()
	}
}

// replaceView makes a view of the present state current, and returns the one before.
// It needs s.mu, and the caller releases the result once it has unlocked that.
func (s *Set) replaceView() (old *View) {
	version, shared := s.Version(), s.memtables
	v := &View{Version: version, Runs: s.options.Tables.Acquire(version.Runs()...)}
	for _, m := range shared {
		m.views++
		v.Memtables = append(v.Memtables, m.Table)
	}
	v.tableRefs.Init(func() {
		s.freeInBackground(func() { s.options.Tables.Release(v.Runs) })
	})
	v.refs.Init(func() {
		s.freeInBackground(func() { s.releaseMemtables(shared) })
		v.tableRefs.Unref()
	})
	return s.current.Swap(v)
}

// freeInBackground runs free on a goroutine of its own, which AwaitFreeing waits for.
// Freeing unmaps memory and deletes files, and the last to let go of a view may be a
// get or a writer, which should not wait for that.
func (s *Set) freeInBackground(free func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.freeing++
	go func() {
		free()
		s.mu.Lock()
		defer s.mu.Unlock()
		s.freeing--
		s.freed.Broadcast()
	}()
}

// AwaitFreeing returns once the views that nobody holds have been freed.
func (s *Set) AwaitFreeing() {
	s.mu.Lock()
	defer s.mu.Unlock()
	for s.freeing > 0 {
		s.freed.Wait()
	}
}

// Freeing reports whether some view is being freed.
func (s *Set) Freeing() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.freeing > 0
}

func (s *Set) releaseMemtables(shared []*sharedMemtable) {
	for _, m := range shared {
		if s.dropMemtableRef(m) {
			m.Free()
		}
	}
}

// dropMemtableRef ends one view's hold on m, and reports whether m is now to be freed.
func (s *Set) dropMemtableRef(m *sharedMemtable) (free bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	m.views--
	if m.views > 0 {
		return false
	}
	s.heldBytes -= m.Bytes()
	// The budget has room for two memtables, so one may be kept beside a single other.
	fitsBudget := len(s.memtables) == 1 && m.Bytes() <= s.memtables[0].Bytes()
	if s.recycling && s.recycled == nil && fitsBudget {
		s.recycled = m.Table
		return false
	}
	return true
}

// RecycleMemtables says whether to keep a flushed memtable for TakeRecycled. Using its
// memory again spares a busy store the page faults. An idle one gives it back.
func (s *Set) RecycleMemtables(on bool) {
	s.mu.Lock()
	s.recycling = on
	s.mu.Unlock()
	if on {
		return
	}
	if mem := s.TakeRecycled(); mem != nil {
		mem.Free()
	}
}

// TakeRecycled returns a memtable that nothing uses, or nil.
func (s *Set) TakeRecycled() *memtable.Table {
	s.mu.Lock()
	defer s.mu.Unlock()
	mem := s.recycled
	s.recycled = nil
	return mem
}

// MemtableBytes returns the size of the memtables that any view holds, and how much of
// that is of flushed ones, which only readers keep.
func (s *Set) MemtableBytes() (all, flushed int64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	flushed = s.heldBytes
	for _, m := range s.memtables {
		if m.views > 0 {
			flushed -= m.Bytes()
		}
	}
	return s.heldBytes, flushed
}
