//go:build (amd64 || arm64) && !purego

package offheap

// Prefetch starts to bring *p into the cache. Unlike a load it holds up nothing,
// not even the next atomic store.
//
//go:noescape
func Prefetch(p *byte)

// PrefetchAll is Prefetch for every cache line of b. A prefetch never faults, so b may
// be memory that has been unmapped.
//
//go:noescape
func PrefetchAll(b []byte)
