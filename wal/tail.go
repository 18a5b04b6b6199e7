package wal

import (
	"fmt"

	"github.com/varve/varve/vfs"
)

const (
	// plainBytes is how much of a burst is written by system calls before it is
	// worth mapping the file.
	plainBytes = 32 << 10
	// directBytes is the size from which a system call costs less than preparing
	// the space.
	directBytes = 16 << 10
	// maxStepBytes is the most space that is prepared at once, apart from huge pages.
	maxStepBytes = 1 << 20
	// hugeBytes is the size of a huge page. The file is never more than two of them
	// longer than its frames.
	hugeBytes = 2 << 20
	// hugeBurstBytes is how long a burst must be to use huge pages in a log that has
	// been synced. The next sync may write two of them for nothing.
	hugeBurstBytes = 4 * hugeBytes
)

var zeros [4096]byte

// A tail writes bytes at the end of a log, in the way that costs least. It serves
// one goroutine at a time.
//
// A log that is synced after every frame overwrites zeros, which spares the file
// system's journal. Any other log is written in bursts, each of which runs from
// one sync to the next. As a burst grows it moves on to faster ways of writing:
//
//  1. System calls, which dirty only the pages that they write.
//  2. A shared mapping of small pages, called the window.
//  3. A window of one huge page, while another goroutine prepares the next.
//
// A sync writes every page that has been prepared, and a huge page whole. So the
// space that is prepared ahead is kept in proportion to the burst.
type tail struct {
	file        vfs.File
	oftenSynced bool
	mayPrepare  func(end int64) bool // may be nil

	// bypassMapping makes the next write a system call. The Writer sets it whenever
	// the time of the frames changes, which is at most once a millisecond. A store to
	// a mapping does not move the file's modification time, by which backup tools
	// judge. And when the file system is being frozen, the system call blocks some
	// milliseconds before a page fault would. A goroutine that waits in a page fault
	// holds up the garbage collector, and so the whole process.
	bypassMapping bool

	burstStart int64 // zero until the first sync
	prepared   int64 // no space needs preparing below this offset

	window      vfs.Mapping // nil, or covers the log from windowStart to prepared
	windowStart int64
	next        chan nextWindow // nil, or will give the window that starts at prepared

	hugeEnd int64 // below this offset, the page cache may hold the file in huge pages
}

// A nextWindow is the result of the goroutine that prepares a huge page.
type nextWindow struct {
	mapping  vfs.Mapping // nil if it could not be made
	panicked any         // what the file panicked with, if it did
}

func newTail(f vfs.File, opts Options) tail {
	t := tail{file: f, oftenSynced: opts.OftenSynced, mayPrepare: opts.MayPrepare}
	if !t.oftenSynced {
		t.prepared = plainBytes
	}
	return t
}

// write writes b at offset, through the window if it can. If the window fails, the write
// is repeated as a system call, which gives the better error.
func (t *tail) write(b []byte, offset int64) error {
	if end := offset + int64(len(b)); end > t.prepared {
		t.prepare(offset, end)
	}
	if t.window != nil && offset >= t.windowStart && !t.bypassMapping {
		if _, err := t.window.WriteAt(b, offset); err == nil {
			return nil
		}
		t.unmap()
	}
	t.bypassMapping = false
	_, err := t.file.WriteAt(b, offset)
	return err
}

// prepare preallocates or maps space, to make the write from offset to end cheap, and
// those after it. It reports no failure: the writes then fall back to system calls,
// which report what is wrong.
func (t *tail) prepare(offset, end int64) {
	boundary := end &^ (hugeBytes - 1) // the start of the huge page in which the write ends
	burstBytes := end - t.burstStart
	switch {
	case end-offset >= directBytes:
		t.unmap()
	case t.mayPrepare != nil && !t.mayPrepare(end+2*hugeBytes):
		// The owner has no space to spare. It is asked again a little further on.
		t.unmap()
		t.prepared = end + vfs.MapAlignment
	case t.oftenSynced:
		// One sync writes all of the zeros, so small frames are given few of them.
		const framesAhead = 128
		t.prepared = stepEnd(end, min(end/4, framesAhead*(end-offset)))
		t.writeZeros(offset, t.prepared)
	case boundary >= offset && (t.burstStart == 0 || burstBytes >= hugeBurstBytes):
		t.moveToHugePage(boundary)
	default:
		// A window of small pages stops at the next huge page, where the case above
		// may take over.
		t.unmap()
		t.windowStart = offset &^ (vfs.MapAlignment - 1)
		t.prepared = min(stepEnd(end, burstBytes/4), boundary+hugeBytes)
		t.window = mapWindow(t.file, t.windowStart, t.prepared)
	}
}

// stepEnd returns an aligned offset that is about stepBytes beyond end.
func stepEnd(end, stepBytes int64) int64 {
	return (end + min(stepBytes, maxStepBytes) + vfs.MapAlignment) &^ (vfs.MapAlignment - 1)
}

// writeZeros writes a page at a time, which keeps the kernel from caching the file,
// and so from writing it back, in larger units.
func (t *tail) writeZeros(offset, end int64) {
	for offset < end {
		n, err := t.file.WriteAt(zeros[offset%int64(len(zeros)):], offset)
		if err != nil {
			return
		}
		offset += int64(n)
	}
}

// mapWindow returns a mapping, or nil. It reserves the space first, since otherwise
// a full disk would be a fault.
func mapWindow(f vfs.File, start, end int64) vfs.Mapping {
	if f.Allocate(start, end-start) != nil {
		return nil
	}
	m, err := f.Map(start, int(end-start), true)
	if err != nil {
		return nil
	}
	return m
}

// moveToHugePage makes the huge page at start the window, and has another core
// clear the one after it. Writing to a huge page costs a tenth of what it does to
// small ones.
func (t *tail) moveToHugePage(start int64) {
	if t.next == nil || t.prepared != start {
		t.unmap()
		t.prepareNext(nil, start)
	}
	last := t.window
	t.window = t.takeNext()
	t.windowStart = start
	t.prepared = start + hugeBytes
	t.prepareNext(last, t.prepared)
}

// prepareNext starts a goroutine that closes the last window, if there is one, and
// maps the huge page at start. takeNext waits for it.
func (t *tail) prepareNext(last vfs.Mapping, start int64) {
	file, next := t.file, make(chan nextWindow, 1)
	t.next = next
	t.hugeEnd = start + hugeBytes
	go func() {
		var result nextWindow
		defer func() {
			result.panicked = recover()
			next <- result
		}()
		closeWindow(last)
		result.mapping = mapWindow(file, start, start+hugeBytes)
	}()
}

// takeNext returns the window that was being prepared, or nil. If the file panicked
// there, it panics here, where the caller is able to recover.
func (t *tail) takeNext() vfs.Mapping {
	result := t.awaitNext()
	if result.panicked != nil {
		panic(result.panicked)
	}
	return result.mapping
}

func (t *tail) awaitNext() (result nextWindow) {
	if t.next != nil {
		result = <-t.next
		t.next = nil
	}
	return result
}

// restart begins a new burst at offset. If all that has been written is synced, it
// also has the page cache drop the huge pages from there on: the kernel counts all
// of such a page as dirty after a write of one byte.
func (t *tail) restart(offset int64, synced bool) {
	wasPreparing := t.next != nil
	t.unmap()
	t.burstStart = offset
	t.prepared = offset + plainBytes
	if !synced || offset >= t.hugeEnd {
		return
	}
	dropCache(t.file, offset&^(hugeBytes-1), t.hugeEnd)
	// A page that was prepared during the sync is dirty, and so is still cached. It is
	// dropped after the next sync.
	if !wasPreparing {
		t.hugeEnd = 0
	}
}

// dropCache has the page cache forget a clean stretch of f, if it can. It asks a
// mapping, because a type that wraps a file hides the file's optional methods.
func dropCache(f vfs.File, start, end int64) {
	m, err := f.Map(start, int(end-start), false)
	if err != nil {
		return
	}
	defer closeWindow(m)
	if cached, ok := m.(interface{ DropCache() }); ok {
		cached.DropCache()
	}
}

// unmap closes the window, and also the next one if that is being prepared.
func (t *tail) unmap() {
	t.closeCurrent()
	closeWindow(t.takeNext())
}

func (t *tail) closeCurrent() {
	window := t.window
	t.window = nil // first, so that it is not closed again if Close panics
	closeWindow(window)
}

// close unmaps the log. It does not pass a panic on, since logs are closed by
// background work, where nobody could recover.
func (t *tail) close() error {
	t.closeCurrent()
	result := t.awaitNext()
	closeWindow(result.mapping)
	if result.panicked != nil {
		return fmt.Errorf("varve: preparing space for the log panicked: %v", result.panicked)
	}
	return nil
}

func closeWindow(m vfs.Mapping) {
	if m != nil {
		_ = m.Close() // What was written is in the page cache either way.
	}
}
