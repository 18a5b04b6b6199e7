//go:build unix

package tablecache

import "golang.org/x/sys/unix"

// descriptorLimit returns how many files the process may have open.
func descriptorLimit() int {
	const fallback, unlimited = 256, 1 << 24
	var limit unix.Rlimit
	if unix.Getrlimit(unix.RLIMIT_NOFILE, &limit) != nil {
		return fallback
	}
	return int(min(limit.Cur, unlimited))
}
