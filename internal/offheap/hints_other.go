//go:build !linux

package offheap

// Dense says that b will be used throughout. It matters only on Linux.
func Dense([]byte) {}

// Collapse is a hint that only Linux takes.
func Collapse([]byte) {}
