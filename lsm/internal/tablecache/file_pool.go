package tablecache

import (
	"slices"
	"sync"

	"github.com/varve/varve/internal/base/epoch"
	"github.com/varve/varve/vfs"
)

const (
	// MaxOpenFiles is the most files that a pool caches. Each may be mapped, and
	// Linux allows a process 65,530 mappings by default.
	MaxOpenFiles = 16384
	minOpenFiles = 4
	// descriptorsPerStore allows for a store's directory, locks and logs, and the
	// files that it is writing.
	descriptorsPerStore = 10
)

// A handle is an open file. The pool holds a reference while it caches the
// handle, and each read borrows it, so an evicted handle is closed by whichever
// of them is the last to let go.
type handle struct {
	clockEntry
	owner       *file
	file        vfs.File
	mapping     vfs.Mapping // or nil
	mappedBytes int64
	mapped      []byte // the mapping's memory, if it tells; only for Prefetch
	refs        epoch.RefCount
}

// A filePool caches the handles of one or more Sets, and bounds their number
// and their mapped bytes.
//
//   - A handle is in cached exactly while its owner's handle field points to it.
//   - No more than the limit are cached. Handles that are being opened, or were
//     evicted during a read, may take as many descriptors again. Only beyond
//     that does a read wait for others.
//   - mu is never held across a call to the file system, or with a Set's locks.
type filePool struct {
	fixedLimit int // zero to follow the limit of the process

	mu          sync.Mutex
	changed     sync.Cond // a handle has been opened or closed
	cached      clock[*handle]
	opening     int
	descriptors int // of handles that are being opened, cached, or evicted and not yet closed
	mappedBytes int64
	sets        int
}

// processFiles is shared by all stores, so that a busy one can use the
// descriptors that an idle one does not need.
var processFiles = newFilePool(0)

func newFilePool(fixedLimit int) *filePool {
	p := &filePool{fixedLimit: fixedLimit}
	p.changed.L = &p.mu
	return p
}

// MappedBytes returns the address space that the tables of all stores take.
func MappedBytes() int64 {
	processFiles.mu.Lock()
	defer processFiles.mu.Unlock()
	return processFiles.mappedBytes
}

// limit returns how many handles may be cached. It asks the system each time,
// since a program may change its limit. It needs p.mu.
func (p *filePool) limit() int {
	if p.fixedLimit > 0 {
		return p.fixedLimit
	}
	// The cache takes a quarter of the descriptors, or less if there are so many stores
	// that twice the limit, which reads may use, would leave the program too few.
	all := descriptorLimit()
	share := min(all/4, (all-p.sets*descriptorsPerStore)/3)
	return min(max(share, minOpenFiles), MaxOpenFiles)
}

// addSets counts Sets that start or stop using the pool, and makes room for the
// descriptors of their stores.
func (p *filePool) addSets(n int) {
	p.mu.Lock()
	p.sets += n
	evicted := p.shrink(p.limit())
	p.mu.Unlock()
	unrefAll(evicted)
}

// reserve makes room for a handle. Either finishOpen or cancelOpen must follow.
func (p *filePool) reserve() {
	for {
		evicted := p.reserveOrEvict()
		if len(evicted) == 0 {
			return
		}
		unrefAll(evicted)
	}
}

// reserveOrEvict either makes a reservation, or returns evicted handles. The caller must
// then release those, which cannot be done under p.mu, and try again.
func (p *filePool) reserveOrEvict() []*handle {
	p.mu.Lock()
	defer p.mu.Unlock()
	for {
		limit := p.limit()
		if evicted := p.shrink(limit - p.opening - 1); len(evicted) > 0 {
			return evicted
		}
		if p.descriptors < 2*limit {
			p.opening++
			p.descriptors++
			return nil
		}
		p.changed.Wait()
	}
}

// cancelOpen ends a reservation whose file was not opened.
func (p *filePool) cancelOpen() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.opening--
	p.descriptors--
	p.changed.Broadcast()
}

// finishOpen ends a reservation, and caches h. It does not if another reader has
// opened the file meanwhile, or the Set has been closed.
func (p *filePool) finishOpen(h *handle) {
	p.mu.Lock()
	p.opening--
	var evicted []*handle
	if f := h.owner; f.handle.Load() == nil && !f.set.closed.Load() {
		evicted = p.shrink(p.limit() - 1)
		h.refs.Ref()
		p.cached.add(h)
		f.handle.Store(h)
	}
	p.changed.Broadcast()
	p.mu.Unlock()
	unrefAll(evicted)
}

// reserveMapping counts size more mapped bytes, unless the total would pass limit.
func (p *filePool) reserveMapping(size, limit int64) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.mappedBytes+size > limit {
		return false
	}
	p.mappedBytes += size
	return true
}

// release takes back descriptors and mapped bytes that are no longer in use.
func (p *filePool) release(descriptors int, mappedBytes int64) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.descriptors -= descriptors
	p.mappedBytes -= mappedBytes
	p.changed.Broadcast()
}

// evictHalf makes room when the rest of the program has used up the process's
// descriptors. It reports whether there was anything to evict.
func (p *filePool) evictHalf() bool {
	p.mu.Lock()
	evicted := p.shrink(len(p.cached.items) / 2)
	p.mu.Unlock()
	unrefAll(evicted)
	return len(evicted) > 0
}

// evictFiles evicts the handles of those of the files that have one.
func (p *filePool) evictFiles(files []*file) {
	var evicted []*handle
	p.mu.Lock()
	for _, f := range files {
		if h := f.handle.Load(); h != nil {
			p.detach(h)
			evicted = append(evicted, h)
		}
	}
	p.mu.Unlock()
	unrefAll(evicted)
}

// evictSet evicts all the handles of s.
func (p *filePool) evictSet(s *Set) {
	p.mu.Lock()
	evicted := slices.DeleteFunc(slices.Clone(p.cached.items), func(h *handle) bool { return h.owner.set != s })
	for _, h := range evicted {
		p.detach(h)
	}
	p.mu.Unlock()
	unrefAll(evicted)
}

// shrink detaches handles until at most n are cached. It needs p.mu, and the
// caller drops the references of the result after unlocking.
func (p *filePool) shrink(n int) (evicted []*handle) {
	for len(p.cached.items) > max(n, 0) {
		h := p.cached.victim()
		p.detach(h)
		evicted = append(evicted, h)
	}
	return evicted
}

// detach keeps new reads from finding h. It needs p.mu.
func (p *filePool) detach(h *handle) {
	p.cached.remove(h)
	h.owner.handle.Store(nil)
}

func unrefAll(handles []*handle) {
	for _, h := range handles {
		h.refs.Unref()
	}
}
