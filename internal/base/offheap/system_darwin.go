package offheap

import "golang.org/x/sys/unix"

// ReadSystem returns the bounds as they are now.
func ReadSystem() System {
	s := System{PhysicalBytes: Unlimited, ContainerBytes: Unlimited, SpareAddressBytes: Unlimited}
	if size, err := unix.SysctlUint64("hw.memsize"); err == nil {
		s.PhysicalBytes = int64(size)
	}
	return s
}
