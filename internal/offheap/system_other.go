//go:build !linux

package offheap

// SystemBytes returns a modest guess at the memory that the process may use.
func SystemBytes() int64 { return unknownSystemBytes }
