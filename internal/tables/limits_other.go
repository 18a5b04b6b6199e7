//go:build !unix

package tables

// OpenFileLimit returns how many of one store's tables may be open.
func OpenFileLimit() int { return 4096 }
