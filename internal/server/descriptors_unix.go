//go:build unix

package server

import "golang.org/x/sys/unix"

// connectionRoom leaves half of the process's descriptors to the store and the rest.
func connectionRoom() int {
	var limit unix.Rlimit
	if unix.Getrlimit(unix.RLIMIT_NOFILE, &limit) != nil {
		return 256
	}
	return int(min(limit.Cur/2, 1<<20))
}
