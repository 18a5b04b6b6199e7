//go:build unix && (!linux || 386)

package server

import "syscall"

const hasRawCalls = true

func receiveNow(fd uintptr, p []byte) (int, error) { return syscall.Read(int(fd), p) }
func sendNow(fd uintptr, p []byte) (int, error)    { return syscall.Write(int(fd), p) }
