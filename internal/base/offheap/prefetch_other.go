//go:build !(amd64 || arm64) || purego

package offheap

// Prefetch is a hint that this platform does without.
func Prefetch(*byte) {}

// PrefetchAll is a hint that this platform does without.
func PrefetchAll([]byte) {}
