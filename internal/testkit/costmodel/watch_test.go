//go:build linux

package costmodel

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"runtime"
	"runtime/debug"
	"runtime/pprof"
	"strconv"
	"sync"
	"sync/atomic"
)

// The watches check the promises that must hold at every moment. The store's own
// goroutines call them, from the disk's hook.

// A procFile reads one figure of the process. It stays open, so that it needs no
// descriptor when the store has taken all that it may.
type procFile struct {
	mu   sync.Mutex
	file *os.File
	buf  [4096]byte
}

func openProcFile(name string) *procFile {
	f, err := os.Open("/proc/self/" + name)
	if err != nil {
		broken("the test can run", "%v", err)
	}
	return &procFile{file: f}
}

// figure returns the number that follows a label.
func (p *procFile) figure(label string) int64 {
	p.mu.Lock()
	defer p.mu.Unlock()
	n, _ := p.file.ReadAt(p.buf[:], 0) // The end of the file is an error too.
	_, rest, _ := bytes.Cut(p.buf[:n], []byte("\n"+label))
	rest = bytes.TrimLeft(rest, " \t")
	figure, err := strconv.ParseInt(string(rest[:max(bytes.IndexAny(rest, " \n"), 0)]), 10, 64)
	if err != nil {
		broken("the test can run", "no %s in %s: %v", label, p.file.Name(), err)
	}
	return figure
}

// A memoryWatch holds the process's anonymous memory to the budget.
type memoryWatch struct {
	status   *procFile
	baseline byteSize
	limit    byteSize
	extra    atomic.Int64

	mu sync.Mutex
	// The memory in use, and the limit, when the two were closest:
	closestUsed, closestLimit byteSize
}

func newMemoryWatch(budget byteSize, s *shape) *memoryWatch {
	w := &memoryWatch{status: openProcFile("status")}
	debug.FreeOSMemory()
	w.baseline = w.resident()
	// The garbage collector lets the heap grow by as much as is live, so what the test
	// itself keeps there earns the store that much again.
	var heap runtime.MemStats
	runtime.ReadMemStats(&heap)
	oneValue := byteSize(max(s.rareValue, s.valueBytes[len(s.valueBytes)-1]))
	w.limit = budget*5/4 + 32*mib + oneValue + byteSize(heap.HeapAlloc)
	return w
}

func (w *memoryWatch) resident() byteSize { return byteSize(w.status.figure("RssAnon:")) * kib }

// allow raises the limit for one of the things that come on top of the budget, until
// the result is called.
func (w *memoryWatch) allow(extra byteSize) (done func()) {
	w.extra.Add(int64(extra))
	return func() {
		runtime.GC() // What lies in a sync.Pool outlives one collection.
		debug.FreeOSMemory()
		w.extra.Add(-int64(extra))
	}
}

func (w *memoryWatch) check() {
	limit := w.limit + byteSize(w.extra.Load())
	used := w.resident() - w.baseline
	limit = max(limit, w.limit+byteSize(w.extra.Load()))
	w.record(used, limit)
	if used > limit {
		var heap runtime.MemStats
		runtime.ReadMemStats(&heap)
		writeHeapProfile()
		broken("memory stays within the budget", "%v is in use, with a heap of %v, and the limit is %v", used, byteSize(heap.HeapAlloc), limit)
	}
}

func (w *memoryWatch) record(used, limit byteSize) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.closestLimit == 0 || limit-used < w.closestLimit-w.closestUsed {
		w.closestUsed, w.closestLimit = used, limit
	}
}

// String says how close memory came to its limit, so that a seed which barely passes shows.
func (w *memoryWatch) String() string {
	w.mu.Lock()
	defer w.mu.Unlock()
	return fmt.Sprintf("memory came within %v of its limit, with %v in use", w.closestLimit-w.closestUsed, w.closestUsed)
}

// writeHeapProfile serves the -heap flag.
func writeHeapProfile() {
	if *heapFlag == "" {
		return
	}
	runtime.GC() // A profile shows the heap as of the last collection.
	var profile bytes.Buffer
	if err := errors.Join(pprof.WriteHeapProfile(&profile), os.WriteFile(*heapFlag, profile.Bytes(), 0o600)); err != nil {
		fmt.Println("writing the heap profile:", err)
	}
}

// A waitWatch measures the background work that one write waits for.
type waitWatch struct {
	limit     byteSize
	goroutine []byte // how the stack of the test's goroutine starts

	mu       sync.Mutex
	writing  bool
	ownBytes byteSize
	unjudged byteSize // written since the last look at the test's goroutine
	waited   byteSize
	stacks   []byte
}

func newWaitWatch(budget byteSize) *waitWatch {
	stack := make([]byte, 64)
	runtime.Stack(stack, false)
	return &waitWatch{
		limit:     2*budget + 16*mib,
		goroutine: stack[:bytes.IndexByte(stack, '[')+1],
		stacks:    make([]byte, 256<<10),
	}
}

func (w *waitWatch) begin(ownBytes byteSize) {
	w.mu.Lock()
	w.writing, w.ownBytes = true, ownBytes
	w.unjudged, w.waited = 0, 0
	w.mu.Unlock()
}

func (w *waitWatch) end() {
	w.mu.Lock()
	w.writing = false
	w.mu.Unlock()
}

// backgroundWrote counts bytes only while the write is seen to be blocked. On a busy
// machine it may merely be waiting for a core, which is no fault of the store.
func (w *waitWatch) backgroundWrote(n byteSize) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.unjudged += n
	if !w.writing || w.unjudged < mib {
		return
	}
	_, state, _ := bytes.Cut(w.stacks[:runtime.Stack(w.stacks, true)], w.goroutine)
	if !bytes.HasPrefix(state, []byte("runn")) && !bytes.HasPrefix(state, []byte("syscall")) {
		w.waited += w.unjudged
	}
	w.unjudged = 0
	// A large value that came just before may have to be written out first.
	if limit := w.limit + 4*w.ownBytes + 2*maxValueBytes; w.waited > limit {
		stack, _, _ := bytes.Cut(state, []byte("\n\n"))
		broken("no single write waits long", "it has waited for %v of background writes, in [%s", w.waited, stack)
	}
}

// An activityWatch catches background work that never ends. In a bubble, such work
// would keep the clock from moving, and so hang the test.
type activityWatch struct {
	// allowed is how much more may be written, while it is positive. Zero is no limit.
	allowed atomic.Int64
}

func (w *activityWatch) backgroundWrote(n byteSize) {
	if w.allowed.Load() > 0 && w.allowed.Add(-int64(n)) <= 0 {
		broken("background work ends", "with no writes, the store has been rewritten many times over")
	}
}
