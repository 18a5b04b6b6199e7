//go:build unix

package tables

import "golang.org/x/sys/unix"

// OpenFileLimit returns the share of the process's descriptors that one store's
// tables may take.
func OpenFileLimit() int {
	var limit unix.Rlimit
	if unix.Getrlimit(unix.RLIMIT_NOFILE, &limit) != nil {
		return 64
	}
	return int(min(max(limit.Cur/4, 4), 4096))
}
