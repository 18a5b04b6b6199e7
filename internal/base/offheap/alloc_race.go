//go:build race

package offheap

func allocate(size int) ([]byte, error) { return make([]byte, size, max(size, 64)), nil }

// release scribbles on the region, so that the detector sees a use after Free.
func release(b []byte) { clear(b[:min(len(b), 64<<10)]) }
