//go:build !linux

package offheap

func spareAddressBytes() int64 { return Unlimited }
