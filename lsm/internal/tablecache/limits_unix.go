//go:build unix

package tablecache

import "golang.org/x/sys/unix"

// descriptorLimit returns how many files the process may have open.
func descriptorLimit() int {
	var limit unix.Rlimit
	if unix.Getrlimit(unix.RLIMIT_NOFILE, &limit) != nil {
		return 256
	}
	return int(min(limit.Cur, 1<<24))
}
