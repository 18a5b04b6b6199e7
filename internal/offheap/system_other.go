//go:build !linux

package offheap

// Dense says that b will be used throughout. It matters only on Linux.
func Dense([]byte) {}

// SystemBytes returns a modest guess at the memory that the process may use.
func SystemBytes() int64 { return unknownSystemBytes }

// Collapse is a hint that only Linux takes.
func Collapse([]byte) {}
