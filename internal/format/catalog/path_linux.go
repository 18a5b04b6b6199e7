package catalog

import (
	"os"
	"strconv"
)

// currentPath returns where an open directory now is, or "" if that is unknown.
func currentPath(root *os.Root) string {
	dir, err := root.Open(".")
	if err != nil {
		return ""
	}
	defer func() { _ = dir.Close() }() // It is not even read.
	path, _ := os.Readlink("/proc/self/fd/" + strconv.Itoa(int(dir.Fd())))
	return path
}
