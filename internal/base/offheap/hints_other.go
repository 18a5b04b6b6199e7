//go:build !linux

package offheap

func sparse([]byte) {}

// Dense says that b will be used throughout. It matters only on Linux.
func Dense([]byte) {}

// Collapse is a hint that only Linux takes.
func Collapse([]byte) {}

// Populate is a hint that only Linux takes.
func Populate([]byte) {}
