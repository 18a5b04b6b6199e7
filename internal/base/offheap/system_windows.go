package offheap

import (
	"unsafe"

	"golang.org/x/sys/windows"
)

var globalMemoryStatusEx = windows.NewLazySystemDLL("kernel32.dll").NewProc("GlobalMemoryStatusEx")

// memoryStatus is MEMORYSTATUSEX.
type memoryStatus struct {
	length     uint32
	_          uint32
	totalBytes uint64
	_          [6]uint64
}

// ReadSystem returns the bounds as they are now.
func ReadSystem() System {
	s := System{PhysicalBytes: Unlimited, ContainerBytes: Unlimited, SpareAddressBytes: Unlimited}
	status := memoryStatus{length: uint32(unsafe.Sizeof(memoryStatus{}))}
	if ok, _, _ := globalMemoryStatusEx.Call(uintptr(unsafe.Pointer(&status))); ok != 0 {
		s.PhysicalBytes = int64(status.totalBytes)
	}
	return s
}
