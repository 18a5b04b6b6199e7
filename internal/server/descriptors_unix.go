//go:build unix

package server

import "golang.org/x/sys/unix"

// connectionRoom returns how many connections the limit on file descriptors allows. It
// leaves half of the descriptors to the store and the rest of the process.
func connectionRoom() int {
	var limit unix.Rlimit
	if unix.Getrlimit(unix.RLIMIT_NOFILE, &limit) != nil {
		return 256
	}
	return int(min(limit.Cur/2, 1<<20))
}
