//go:build !linux

package catalog

import "os"

// currentPath returns "", since the system is not asked where an open directory is.
func currentPath(*os.Root) string { return "" }
