//go:build (amd64 || arm64) && !purego

package offheap

// Prefetch starts to bring *p into the cache. Unlike a load it holds up nothing,
// not even the next atomic store.
//
//go:noescape
func Prefetch(p *byte)
