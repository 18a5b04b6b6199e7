//go:build !linux

package offheap

// spareAddressBytes reports no limit, since only Linux is asked for one.
func spareAddressBytes() int64 { return Unlimited }
