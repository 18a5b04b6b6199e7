//go:build linux || darwin || freebsd

package vfs

import (
	"errors"
	"io/fs"

	"golang.org/x/sys/unix"
)

func freeBytes(dir string) (int64, error) {
	var s unix.Statfs_t
	if err := unix.Statfs(dir, &s); err != nil {
		return 0, &fs.PathError{Op: "statfs", Path: dir, Err: err}
	}
	return availableBytes(&s)
}

// availableBytes returns the space that a user other than root may still write.
func availableBytes(s *unix.Statfs_t) (int64, error) {
	if s.Blocks == 0 {
		// Ramfs and some FUSE file systems report no size at all. They are not full.
		return 0, errors.ErrUnsupported
	}
	return int64(min(float64(s.Bavail)*float64(blockBytes(s)), maxFreeBytes)), nil
}
