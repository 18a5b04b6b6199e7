//go:build linux && !386

package server

import (
	"syscall"
	"unsafe"
)

const directSockets = true

// These calls never wait, so the scheduler is not told of them. Telling it wakes its
// other threads, which cost a fifth of the rate of small commands on two cores.

func receiveNow(fd uintptr, p []byte) (int, error) { return transfer(syscall.SYS_RECVFROM, fd, p) }
func sendNow(fd uintptr, p []byte) (int, error)    { return transfer(syscall.SYS_SENDTO, fd, p) }

func transfer(call, fd uintptr, p []byte) (int, error) {
	const most = 1 << 20 // since the collector cannot start meanwhile
	n, _, errno := syscall.RawSyscall6(call, fd, uintptr(unsafe.Pointer(unsafe.SliceData(p))), uintptr(min(len(p), most)), syscall.MSG_NOSIGNAL, 0, 0)
	if errno != 0 {
		return 0, errno
	}
	return int(n), nil
}
