//go:build unix

package server

import (
	"syscall"

	"golang.org/x/sys/unix"
)

// connectionRoom leaves half of the process's descriptors to the store and the rest.
func connectionRoom() int {
	var limit unix.Rlimit
	if unix.Getrlimit(unix.RLIMIT_NOFILE, &limit) != nil {
		return 256
	}
	return int(min(limit.Cur/2, 1<<20))
}

// writeNow returns how much of p a socket took without waiting.
func writeNow(fd uintptr, p []byte) int {
	n, _ := syscall.Write(int(fd), p) // the write that waits will meet the error again
	return max(n, 0)
}
