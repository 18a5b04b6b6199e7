//go:build !linux && !darwin && !windows

package offheap

// ReadSystem knows no bounds on this platform.
func ReadSystem() System {
	return System{PhysicalBytes: Unlimited, ContainerBytes: Unlimited, SpareAddressBytes: Unlimited}
}
