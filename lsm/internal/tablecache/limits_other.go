//go:build !unix

package tablecache

// descriptorLimit returns a number that sets no bound: Windows allows millions of handles.
func descriptorLimit() int { return 1 << 24 }
