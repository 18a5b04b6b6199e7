//go:build linux && !386

package server

import (
	"syscall"
	"unsafe"
)

const hasRawCalls = true

// These calls never block, so they are made without telling the scheduler. Telling it
// wakes its other threads, which cost a fifth of the rate of small commands on two cores.

func receiveNow(fd uintptr, p []byte) (int, error) { return transfer(syscall.SYS_RECVFROM, fd, p) }
func sendNow(fd uintptr, p []byte) (int, error)    { return transfer(syscall.SYS_SENDTO, fd, p) }

func transfer(call, fd uintptr, p []byte) (int, error) {
	// The garbage collector cannot start during a raw call, so each one is kept short.
	const most = 1 << 20
	n, _, errno := syscall.RawSyscall6(call, fd, uintptr(unsafe.Pointer(unsafe.SliceData(p))), uintptr(min(len(p), most)), syscall.MSG_NOSIGNAL, 0, 0)
	if errno != 0 {
		return 0, errno
	}
	return int(n), nil
}
