package vfs

import "golang.org/x/sys/unix"

// blockBytes returns the unit in which statfs counts blocks. On Linux that is
// Frsize. Bsize is the best size for a transfer, which is 256 times as much on
// Docker Desktop's mounts.
func blockBytes(s *unix.Statfs_t) int64 {
	size := s.Frsize
	if size <= 0 {
		size = s.Bsize
	}
	return int64(size) //nolint:unconvert // the field's type differs between architectures
}
