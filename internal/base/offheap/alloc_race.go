//go:build race

package offheap

// allocate takes a region from the heap, where the race detector can watch it. The
// least capacity keeps a tiny region aligned.
func allocate(size int) ([]byte, error) { return make([]byte, size, max(size, 64)), nil }

// release writes to the start of the region, so that the detector reports a reader that
// is still using it.
func release(b []byte) { clear(b[:min(len(b), 64<<10)]) }
